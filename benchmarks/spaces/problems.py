"""Simulated problems, drawn anew for each seed. Noise is a share of the sd of f over the space."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from benchmarks.calibration.surfaces import Surface, smooth

_NOISE = 0.3


@dataclass(frozen=True)
class Problem:
    """`truth` takes a frame of conditions. `settings` are those of a campaign."""

    factors: dict[str, dict[str, Any]]
    truth: Callable[[pd.DataFrame], np.ndarray]
    best: float
    spread: float
    settings: dict[str, Any] = field(default_factory=dict)

    def sample(self, runs: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.truth(runs), _NOISE * self.spread)

    def regret(self, condition: pd.DataFrame) -> float:
        return float(self.best - self.truth(condition)[0]) / self.spread


def rule_slack(X: Any) -> Any:
    """Of arrays or tensors `... x 5`. The region that it leaves is not convex."""
    return 0.35 - X[..., 0] * X[..., 1] - X[..., 2] ** 2 * (0.5 + X[..., 3])


def ruled(rng: np.random.Generator) -> Problem:
    """More of four inputs helps, so the optimum lies on the curve."""
    names, hill = list("abcde"), smooth(rng, 5)
    X, pull = rng.random((50_000, 5)), np.append(rng.uniform(0.5, 1.5, 4), 0)
    scale = hill(X).std()

    def f(X: np.ndarray) -> np.ndarray:
        return np.asarray(hill(X) / scale + 3 * np.log1p(2 * X) @ pull)

    X, rule = X[rule_slack(X) >= 0], {"type": "ineq", "fun": rule_slack}
    return Problem(
        _ranges(names),
        lambda runs: f(runs[names].to_numpy(float)),
        _top(f, X, [rule]),
        f(X).std(),
        {"constraints": ["a * b + c^2 * (0.5 + d) <= 0.35"]},
    )


def conditional(rng: np.random.Generator) -> Problem:
    """A training run: two settings that always apply, and more for an optimizer and a schedule."""
    own = {"sgd": ["momentum", "damping"], "adam": ["beta1", "beta2"], "rmsprop": ["alpha"]}
    factors: dict[str, dict[str, Any]] = _ranges(["rate", "decay"])
    factors["optimizer"], factors["schedule"] = (
        {"categories": list(own)},
        {"categories": ["flat", "cosine"]},
    )
    for kind, names in own.items():
        factors |= _ranges(names, when={"optimizer": [kind]})
    factors |= _ranges(["warmup"], when={"schedule": ["cosine"]})
    common, warm = (_standard(rng, dim) for dim in (2, 1))
    parts = {
        kind: (_standard(rng, 1 + len(names)), rng.normal(0, 0.3)) for kind, names in own.items()
    }

    def branch(kind: str) -> Surface:
        surface, level = parts[kind]
        return lambda X: common(X[:, :2]) + surface(X[:, [0, *range(2, X.shape[1])]]) + level

    def truth(runs: pd.DataFrame) -> np.ndarray:
        values, runs = np.zeros(len(runs)), runs.reindex(columns=list(factors))
        for kind, names in own.items():
            rows = (runs["optimizer"] == kind).to_numpy()
            values[rows] = branch(kind)(runs.loc[rows, ["rate", "decay", *names]].to_numpy(float))
        bonus = 0.5 * warm(runs[["warmup"]].to_numpy(float))
        return np.asarray(values + np.where(runs["schedule"] == "cosine", bonus, 0.0))

    tops = [_top(branch(kind), rng.random((20_000, 2 + len(names)))) for kind, names in own.items()]
    return Problem(factors, truth, max(tops) + 0.5 * max(_top(warm, rng.random((999, 1))), 0), 1.5)


def costly(rng: np.random.Generator) -> Problem:
    """A run costs 1 to 10, by one input. The optimum may be at any price."""
    names, f = list("abcde"), _standard(rng, 5)
    best = _top(f, rng.random((50_000, 5)))
    return Problem(
        _ranges(names), lambda runs: f(runs[names].to_numpy(float)), best, 1.0, {"cost": "10^a"}
    )


def _ranges(names: list[str], **more: Any) -> dict[str, dict[str, Any]]:
    return {name: {"low": 0.0, "high": 1.0, **more} for name in names}


def _standard(rng: np.random.Generator, dim: int) -> Surface:
    f = smooth(rng, dim)
    values = f(rng.random((5000, dim)))
    return lambda X: (f(X) - values.mean()) / values.std()


def _top(f: Surface, X: np.ndarray, rules: Any = ()) -> float:
    options = {"method": "SLSQP", "bounds": [(0, 1)] * X.shape[1], "constraints": rules}
    climbs = [minimize(lambda x: -f(x[None])[0], x, **options) for x in X[f(X).argsort()[-20:]]]
    return float(max([f(X).max(), *(-climb.fun for climb in climbs if climb.success)]))


PROBLEMS = {"rule": ruled, "conditional": conditional, "costs": costly}
