"""The replication rule n = ⌈U(x) / R²⌉, and the choice of R²."""

import math
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from bts_red._device import fetch, in_chunks
from bts_red.data import sums_of
from bts_red.models.belief import Belief
from bts_red.models.noise import KnownNoise
from bts_red.planning.budget import Budget

_GAMMA = 4.0  # the "auto" R², as a multiple of the posterior variance of f at the picks


def replicate_count(bound: np.ndarray, effective_noise: float, allowance: float) -> np.ndarray:
    """n = ⌈U / R²⌉. Without the `allowance`, a ratio such as 0.3 / 0.1 would round up to 4."""
    return np.ceil(bound / effective_noise * (1 - allowance))


def paper_effective_noise(largest_variance: Tensor, budget: Budget) -> Tensor:
    """R² = κ σ²_max (√B + 1) / (B - 1). At B = 1 there is nothing to decide."""
    return budget.kappa * largest_variance / max(math.sqrt(budget.budget) - 1, 1e-9)


class Rule:
    """Counts the replicates of one round's picks, the first block of which settles R².

    `survey` holds the points over which a known noise function's maximum is taken.
    """

    def __init__(
        self,
        budget: Budget,
        belief: Belief,
        dtype: torch.dtype,
        survey: Tensor | None,
        risk_averse: bool = False,
    ) -> None:
        self._budget, self._belief, self._dtype, self._survey = budget, belief, dtype, survey
        # A single replicate says nothing about the variance that a risk-averse search minimizes.
        self._fewest = 2 if risk_averse and budget.effective_noise == "auto" else 1
        self.effective_noise: float | None = None

    def rounded(self, X: Tensor) -> Tensor:
        """`X` as the user's dtype will hold it."""
        return X.to(self._dtype).double()

    def count(self, X: Tensor, num_picks: int | None = None, **extra: Tensor) -> SimpleNamespace:
        """`X`, the count `n` of each row and the `extra` tensors, on the host in one transfer.

        Only the first `num_picks` rows bear on R².
        """
        X = self.rounded(X)
        if self.effective_noise is None:
            extra["effective_noise"] = self._choose_effective_noise(X[:num_picks])
        host = fetch(X=X, bound=self._belief.noise.upper_bound(X, self._budget.beta_noise), **extra)
        self.effective_noise = self.effective_noise or float(host.effective_noise)
        bound = host.bound.clip(0, self._budget.budget * self.effective_noise)
        allowance = 1e-6 if self._dtype == torch.float32 else 1e-9
        host.n = replicate_count(bound, self.effective_noise, allowance).clip(self._fewest)
        return host

    def _choose_effective_noise(self, picks: Tensor) -> Tensor:
        budget = self._budget
        if not isinstance(budget.effective_noise, str):
            return picks.new_full((), budget.effective_noise)
        effective = paper_effective_noise(self._largest_variance(), budget)
        if budget.effective_noise == "auto":
            uncertainty = self._belief.mean.moments(picks)[1].sort().values[(len(picks) - 1) // 2]
            effective = effective.maximum(_GAMMA * uncertainty / math.sqrt(1 + budget.setup_cost))
        return effective.clamp_min(1e-300)

    def _largest_variance(self) -> Tensor:
        belief = self._belief
        if isinstance(belief.noise, KnownNoise) and self._survey is not None:
            chunks = in_chunks(self._survey, belief.X.shape[1])
            return torch.stack([belief.noise.estimate(X).max() for X in (belief.X, *chunks)]).max()
        if self._budget.effective_noise == "paper" and belief.data is not None:
            sums = sums_of(belief.data)
            return (sums.squares / sums.dof.clamp_min(1)).max()
        return belief.noise.estimate(belief.X[:: 1 + len(belief.X) // 1024]).max()
