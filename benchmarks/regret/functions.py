"""Simulated problems on ranges, whose truth is a formula."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Hartmann, StyblinskiTang

from benchmarks.regret.problem import Problem


class Formula(Problem):
    """The mean `f`, whose highest value is `top`, with normal noise of the sd `noise(mean)`."""

    def __init__(
        self,
        dim: int,
        f: Callable[[np.ndarray], float],
        top: float,
        noise: Callable[[float], float],
    ) -> None:
        self.dim, self._f, self._top, self._noise = dim, f, top, noise

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        mean, variance = self.truth(x)
        return rng.normal(mean, variance**0.5, n)

    def truth(self, x: np.ndarray) -> tuple[float, float]:
        return (mean := float(self._f(x))), self._noise(mean) ** 2

    def best(self, omega: float) -> float:
        return self._top


def _among(function: Any, dim: int, sd: float, seed: int) -> Formula:
    """A test function of BoTorch's, negated, on a random choice of `dim` inputs, some reversed."""
    rng, (low, high) = np.random.default_rng([seed, 1]), function.bounds
    used, reverse = rng.permutation(dim)[: function.dim], rng.integers(2, size=dim)

    def f(x: np.ndarray) -> float:
        u = torch.from_numpy(np.abs(reverse - x)[used])
        return -float(function(low.lerp(high, u).clamp(low, high)[None]))

    return Formula(dim, f, -function.optimal_value, lambda mean: sd)


def styblinski_tang(seed: int) -> Formula:
    """Six inputs, each with two peaks and steep ends."""
    return _among(StyblinskiTang(6), 6, 15.0, seed)


def hidden_hartmann(seed: int) -> Formula:
    """Six inputs that matter, among thirty."""
    return _among(Hartmann(6), 30, 0.1, seed)


def borehole() -> Formula:
    """Water flow through a borehole, with a relative error. It is highest at a corner."""
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])

    def flow(x: np.ndarray) -> float:
        well, reach, upper, head, lower, back, length, soil = low + (high - low) * x
        folds = np.log(reach / well)
        drag = 1 + 2 * length * upper / (folds * well**2 * soil) + upper / lower
        return 2 * np.pi * upper * (head - back) / (folds * drag)

    return Formula(8, flow, flow(np.array([1, 0, 1, 1, 1, 0, 0, 1])), lambda mean: 0.2 * mean)


def two_peaks(seed: int) -> Formula:
    """A broad peak of 1 in three inputs and, in the far half, a narrow one of 1.4."""
    rng = np.random.default_rng([seed, 1])
    side = rng.choice([-1, 1], 3)
    broad, narrow = 0.5 + 0.2 * side, 0.5 - side * rng.uniform(0.1, 0.4, 3)

    def f(x: np.ndarray) -> float:
        near, far = (np.square(x - centre).sum() for centre in (broad, narrow))
        return max(np.exp(-near / 0.15), 1.4 * np.exp(-far / 0.015))

    return Formula(3, f, 1.4, lambda mean: 0.1)


ASSAY: dict[str, dict[str, Any]] = {
    "enzyme": {"low": 0.01, "high": 10.0, "log": True},
    "salt": {"low": 0.0, "high": 200.0},
    "ph": {"low": 5.0, "high": 9.0},
    "temperature": {"low": 20, "high": 60, "step": 2},
    "minutes": {"low": 10, "high": 120, "step": 10},
    "buffer": {"categories": ["tris", "hepes", "mops", "phosphate"]},
    "detergent": {"categories": ["none", "tween", "triton"]},
}


class Assay(Formula):
    """An enzyme's yield over mixed `factors`, in which the buffer moves the best pH."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 1])
        self._buffers = dict(
            zip(ASSAY["buffer"]["categories"], rng.permutation([1, 0.9, 0.75, 0.5]))
        )
        self._soaps = dict(zip(ASSAY["detergent"]["categories"], rng.permutation([1, 0.85, 0.7])))
        self._ph = dict(zip(self._buffers, rng.uniform(6, 8, 4)))
        self._enzyme, self._salt = 10 ** rng.uniform(-1, 0.5), rng.uniform(15, 90)
        self._warmth = 2 * rng.integers(15, 26)
        super().__init__(len(ASSAY), self._yield, 1.0, lambda mean: np.hypot(0.15 * mean, 0.02))

    @property
    def factors(self) -> dict[str, dict[str, Any]]:
        return ASSAY

    def values(self, x: np.ndarray) -> dict[str, Any]:
        return {name: _value(factor, u) for (name, factor), u in zip(ASSAY.items(), x.tolist())}

    def point(self, values: Any) -> np.ndarray:
        return np.array([_unit(factor, values[name]) for name, factor in ASSAY.items()])

    def _yield(self, x: np.ndarray) -> float:
        v = self.values(x)
        enzyme, salt = v["enzyme"] / self._enzyme, v["salt"] / self._salt
        heat = v["temperature"] - self._warmth
        return float(
            (2 * enzyme / (1 + enzyme**2)) ** 0.4
            * (0.2 + 1.6 * salt / (1 + salt**2))
            * np.exp(-(((v["ph"] - self._ph[v["buffer"]]) / 1.5) ** 2))
            * np.exp(-((heat / (9 if heat > 0 else 22)) ** 2))
            * np.expm1(-v["minutes"] / 30)
            / np.expm1(-4)
            * self._buffers[v["buffer"]]
            * self._soaps[v["detergent"]]
        )


def _value(factor: dict[str, Any], u: float) -> Any:
    if names := factor.get("categories"):
        return names[min(int(u * len(names)), len(names) - 1)]
    low, high, step = factor["low"], factor["high"], factor.get("step")
    if factor.get("log"):
        return low * (high / low) ** u
    return low + (step * round(u * (high - low) / step) if step else u * (high - low))


def _unit(factor: dict[str, Any], value: Any) -> float:
    if names := factor.get("categories"):
        return (names.index(value) + 0.5) / len(names)
    scale = np.log if factor.get("log") else float
    return (scale(value) - scale(factor["low"])) / (scale(factor["high"]) - scale(factor["low"]))
