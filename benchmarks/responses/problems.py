"""Problems with several responses, all turned so that more is better."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.test_functions import DTLZ2, BraninCurrin
from botorch.test_functions.synthetic import ConstrainedGramacy, ConstrainedHartmann
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from torch import Tensor

from benchmarks.regret import datasets
from benchmarks.regret.problem import Finite

Sampler = Callable[[Tensor, np.random.Generator], Tensor]


@dataclass
class Problem:
    """The first `objectives` responses are optimized, and each of the others has a minimum.

    Attributes:
        truth: From `n x d` points of the unit cube to `n x m` means.
        sample: One round's replicates, one at each row.
        survey: The `choices`, or many points of the cube.
        best: The best value or hypervolume, if it is known to beat the survey's.
        computed: The responses that have no noise.
    """

    truth: Callable[[Tensor], Tensor]
    sample: Sampler
    survey: Tensor
    choices: Tensor | None
    objectives: int
    minima: list[float] = field(default_factory=list)
    reference: list[float] | None = None
    best: float | None = None
    computed: tuple[int, ...] = ()

    def feasible(self, Y: Tensor) -> Tensor:
        return (Y[:, self.objectives :] >= Y.new_tensor(self.minima)).all(1)

    def regret(self, X: Tensor) -> float:
        """In value or in hypervolume. A broken limit counts as badly as a random condition does."""
        return self._top - self._worth(self.truth(X))

    @cached_property
    def _top(self) -> float:
        return self._worth(self.truth(self.survey)) if self.best is None else self.best

    @cached_property
    def _fallback(self) -> float:
        values = self.truth(self.survey)
        return min(float(values[:, 0].mean()), float(values[self.feasible(values), 0].mean()))

    def _worth(self, Y: Tensor) -> float:
        if self.objectives > 1:
            return float(
                DominatedPartitioning(Y.new_tensor(self.reference), Y).compute_hypervolume()
            )
        return float(Y[self.feasible(Y), 0].max()) if self.feasible(Y).any() else self._fallback


def _table(data: Path, name: str, signs: dict[int, int], minima: tuple[float, ...] = ()) -> Problem:
    """A replay of whole rows. A table with blocks gives each round one of them."""
    X, values = datasets.read(data, name)
    values = values[..., list(signs)] * list(signs.values())
    means = np.nanmean(values, (1, 2))
    finite, counts = Finite(X, means[:, 0], 0 * means[:, 0]), np.isfinite(values[..., 0]).sum(2)

    def sample(X: Tensor, rng: np.random.Generator) -> Tensor:
        rows, block = finite.rows(X.numpy()), rng.integers(values.shape[1])
        return torch.tensor(values[rows, block, rng.integers(counts[rows, block])])

    choices = torch.tensor(finite.choices)
    # Only the better three quarters of each response are of interest.
    reference = None if minima else np.quantile(means, 0.25, axis=0).tolist()
    return Problem(
        lambda X: torch.tensor(means[finite.rows(X.numpy())]),
        sample,
        choices,
        choices,
        len(signs) - len(minima),
        list(minima),
        reference,
        computed=tuple(np.flatnonzero(np.nanstd(values, (1, 2)).max(0) < 1e-9).tolist()),
    )


def _function(data: Path, make: Callable[[], Any]) -> Problem:
    """A BoTorch test function, with noise of a fifth of each response's spread."""
    function = make()
    limited = hasattr(function, "evaluate_slack_true")

    def truth(X: Tensor) -> Tensor:
        Y = -function.evaluate_true(X)
        return torch.cat([Y[:, None], function.evaluate_slack_true(X)], 1) if limited else Y

    dim = int(function.dim)
    survey = torch.quasirandom.SobolEngine(dim, True, 0).draw(4096, dtype=torch.float64)
    sd = 0.2 * truth(survey).std(0)

    def sample(X: Tensor, rng: np.random.Generator) -> Tensor:
        return truth(X) + sd * torch.tensor(rng.standard_normal((len(X), len(sd))))

    if limited:
        return Problem(
            truth, sample, survey, None, 1, [0.0] * (len(sd) - 1), best=-function.optimal_value
        )
    reference = (-function.ref_point).tolist()
    return Problem(truth, sample, survey, None, 2, [], reference, function.max_hv)


LIMITS: dict[str, Callable[[Path], Problem]] = {
    "nas_macro_limit": partial(_table, name="nas_macro", signs={0: 1, 1: -1}, minima=(-45,)),
    "concrete_limit": partial(
        _table, name="concrete", signs={0: 1, 1: 1, 2: -1}, minima=(1500, -250)
    ),
    "soybean_limit": partial(_table, name="soybean", signs={0: 1, 1: 1}, minima=(40,)),
    "hartmann_limit": partial(_function, make=ConstrainedHartmann),
    "gramacy_limit": partial(_function, make=ConstrainedGramacy),
}
FRONTS: dict[str, Callable[[Path], Problem]] = {
    "nas_macro_front": partial(_table, name="nas_macro", signs={0: 1, 1: -1}),
    "concrete_front": partial(_table, name="concrete", signs={0: 1, 2: -1}),
    "soybean_front": partial(_table, name="soybean", signs={0: 1, 1: 1}),
    "branin_currin_front": partial(_function, make=BraninCurrin),
    "dtlz2_front": partial(_function, make=partial(DTLZ2, dim=4)),
}
SIMULATED = ("hartmann_limit", "gramacy_limit", "branin_currin_front", "dtlz2_front")


@cache
def load(name: str, data: Path) -> Problem:
    return (LIMITS | FRONTS)[name](data)
