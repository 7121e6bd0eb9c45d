"""The replication rule n = ⌈U(x) / R²⌉, under a budget."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from bts_red._checks import InputError, check_integer, check_number, check_option, check_points
from bts_red._device import in_chunks
from bts_red._ledger import Ledger
from bts_red.batch import ReplicateBatch
from bts_red.models.belief import Belief, NoiseArgument
from bts_red.models.noise import KnownNoise
from bts_red.sampling.choices import Choices
from bts_red.sampling.domain import Domain

MAX_BUDGET = 100_000
_GAMMA = 1.0  # the "auto" R², as a multiple of the posterior variance of f at the picks


@dataclass(frozen=True)
class ReplicationAllocator:
    """Turns picks into replicate counts that spend a round's budget. It keeps no state.

    A pick at x gets ⌈U(x) / R²⌉ replicates, where U bounds the noise variance from above. The
    pick that the budget cuts short is finished at the start of the next round.

    Args:
        budget: B, the replicates in a round, setup costs included. At most 100,000.
        effective_noise: R², the variance to which each mean is brought. `"paper"` is
            κ σ²_max (√B + 1) / (B - 1). `"auto"` raises that while f is still too uncertain for
            such precision to help. A number fixes it.
        kappa: κ. Smaller values replicate more.
        n_min: The fewest replicates of a condition in a round.
        n_max: The most. Defaults to the budget.
        num_rounds: If given, n is at most B/2 in the first half of the rounds, unless ω < 1.
        setup_cost: What each distinct condition of a round costs, in replicates.
        max_conditions: The most distinct conditions in a round.
        beta_noise: β′, the number of standard deviations in U. It also scales samples of σ².

    Example:
        >>> allocator = ReplicationAllocator(budget=50, setup_cost=2)
        >>> batch = allocator.allocate(candidates, model)
    """

    budget: int
    _: KW_ONLY
    effective_noise: str | float = "auto"
    kappa: float = 0.3
    n_min: int = 2
    n_max: int | None = None
    num_rounds: int | None = None
    setup_cost: float = 0
    max_conditions: int | None = None
    beta_noise: float = 1.0

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "budget": check_integer("budget", self.budget, high=MAX_BUDGET),
            "n_min": check_integer("n_min", self.n_min),
            "kappa": check_number("kappa", self.kappa, above=True),
            "setup_cost": check_number("setup_cost", self.setup_cost),
            "beta_noise": check_number("beta_noise", self.beta_noise),
        }
        for name, low in (("n_max", self.n_min), ("num_rounds", 1), ("max_conditions", 1)):
            if getattr(self, name) is not None:
                checked[name] = check_integer(name, getattr(self, name), low)
        if isinstance(self.effective_noise, str):
            check_option("effective_noise", self.effective_noise, ("auto", "paper"))
        else:
            checked["effective_noise"] = check_number(
                "effective_noise", self.effective_noise, above=True
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.budget < self.n_min + self.setup_cost:
            raise InputError(
                f"`budget` must pay for one condition, `n_min` ({self.n_min}) plus `setup_cost` "
                f"({self.setup_cost:g}), got {self.budget}."
            )

    @torch.no_grad()
    def allocate(
        self,
        X: Tensor,
        model: Model,
        *,
        noise: NoiseArgument = None,
        previous: ReplicateBatch | None = None,
    ) -> ReplicateBatch:
        """Spend the budget on points from another acquisition function.

        Points are taken in order, and those past the budget are left out. If they need less than
        the budget, their counts grow in proportion.

        Args:
            X: `q x d` points, best first.
            model: A `ReplicateGP`, or any single-output BoTorch GP.
            noise: A callable that returns σ², or a BoTorch model of -σ².
            previous: The last round's batch, for its carry-over and its number.
        """
        belief = Belief.of(model, noise)
        X = check_points("X", X, belief.X.shape[1]).to(belief.X.device)
        allocation = Allocation(self, belief, Choices(X), previous, survey=X)
        allocation.carry_over()
        allocation.add(X.double())
        return allocation.finish()

    def _paper_effective_noise(self, largest_variance: Tensor) -> Tensor:
        # (√B + 1) / (B - 1) = 1 / (√B - 1); at B = 1 there is nothing to decide.
        return self.kappa * largest_variance / max(math.sqrt(self.budget) - 1, 1e-9)

    def _open_ledger(self, tolerance: Tensor, n_max: int | None = None) -> Ledger:
        n_max = max(min(self.n_max or self.budget, n_max or self.budget), self.n_min)
        limits = (self.budget, self.setup_cost, self.n_min, n_max, self.max_conditions)
        return Ledger(*limits, tolerance.cpu().numpy())


class Allocation:
    """One round under way: takes blocks of picks from the device, with one transfer for each.

    `survey` holds the points over which a known noise function's maximum is taken.
    """

    def __init__(
        self,
        allocator: ReplicationAllocator,
        belief: Belief,
        domain: Domain,
        previous: ReplicateBatch | None,
        survey: Tensor | None,
        risk_averse: bool = False,
    ) -> None:
        if previous is not None:
            if not isinstance(previous, ReplicateBatch):
                raise InputError(f"`previous` must be a batch or None, got {previous!r:.80}.")
            check_points("previous.X", previous.X, belief.X.shape[1], empty=True)
        self._allocator, self._belief, self._domain = allocator, belief, domain
        self._previous, self._survey = previous, survey
        self._effective_noise: float | None = None
        self.round = next_round(previous)
        early = not risk_averse and 2 * self.round <= (allocator.num_rounds or 0)
        span = belief.span.maximum(domain.bounds[1] - domain.bounds[0])
        if isinstance(domain, Choices):
            tolerance = domain.resolution * span
        else:
            tolerance = domain.resolution * (domain.bounds[1] - domain.bounds[0])
        self.ledger = allocator._open_ledger(tolerance, allocator.budget // 2 if early else None)

    def carry_over(self) -> None:
        """Start with what the last round still owes."""
        if self._previous is not None and self._previous.carry_X is not None:
            x = self._previous.carry_X.cpu().double().numpy()
            self.ledger.add(x, self._previous.carry_n)

    def add(self, X: Tensor) -> None:
        """Book `b x d` picks in order. The first block settles R² for the round."""
        X = X.to(self._domain.dtype).double()
        bound = self._belief.noise.upper_bound(X, self._allocator.beta_noise)
        block = [X, bound[:, None]]
        if self._effective_noise is None:
            block.append(self._choose_effective_noise(X).expand(len(X), 1))
        host = torch.cat(block, 1).cpu().numpy()
        if self._effective_noise is None:
            self._effective_noise = float(host[0, -1])
        dim, budget = X.shape[1], self._allocator.budget
        ratio = np.clip(host[:, dim], 0, budget * self._effective_noise) / self._effective_noise
        # Without the allowance, a ratio such as 0.3 / 0.1 would round up to one too many.
        allowance = 1e-6 if self._domain.dtype == torch.float32 else 1e-9
        for x, wanted in zip(host[:, :dim], np.ceil(ratio * (1 - allowance))):
            self.ledger.add(x, int(wanted))

    def finish(self) -> ReplicateBatch:
        return close_ledger(self.ledger, self._domain, self.round, self._effective_noise)

    def _choose_effective_noise(self, picks: Tensor) -> Tensor:
        allocator = self._allocator
        if not isinstance(allocator.effective_noise, str):
            return picks.new_full((), allocator.effective_noise)
        effective = allocator._paper_effective_noise(self._largest_variance())
        if allocator.effective_noise == "auto":
            uncertainty = self._belief.mean.moments(picks)[1].sort().values[(len(picks) - 1) // 2]
            effective = effective.maximum(
                _GAMMA * uncertainty / math.sqrt(1 + allocator.setup_cost)
            )
        return effective.clamp_min(1e-300)

    def _largest_variance(self) -> Tensor:
        belief = self._belief
        if isinstance(belief.noise, KnownNoise) and self._survey is not None:
            chunks = in_chunks(self._survey, belief.X.shape[1])
            return torch.stack([belief.noise.estimate(X).max() for X in (belief.X, *chunks)]).max()
        if self._allocator.effective_noise == "paper" and belief.data is not None:
            return (belief.data._squares / belief.data._dof.clamp_min(1)).max()
        return belief.noise.estimate(belief.X[:: 1 + len(belief.X) // 1024]).max()


def next_round(previous: ReplicateBatch | None) -> int:
    """The number of the round that follows `previous`."""
    return getattr(previous, "round", 0) + 1


def close_ledger(
    ledger: Ledger, domain: Domain, number: int, effective_noise: float | None = None
) -> ReplicateBatch:
    """Spend what is left, and return the batch on the domain's device and in its dtype."""
    ledger.spend_the_rest()
    X = torch.tensor(ledger.X, dtype=domain.dtype).to(domain.bounds.device)
    n = torch.tensor(ledger.counts, dtype=torch.long).to(X.device)
    carry_X, carry_n = (X[ledger.carry[0]].clone(), ledger.carry[1]) if ledger.carry else (None, 0)
    return ReplicateBatch(X, n, number, carry_X, carry_n, effective_noise)
