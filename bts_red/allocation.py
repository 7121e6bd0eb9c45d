"""The replication rule n = ⌈U(x) / R²⌉, under a budget."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from bts_red._checks import InputError, check_integer, check_number, check_option, check_points
from bts_red._ledger import Ledger
from bts_red._round import Allocation
from bts_red.batch import ReplicateBatch
from bts_red.models.belief import Belief, NoiseArgument
from bts_red.sampling.choices import Choices

MAX_BUDGET = 100_000


@dataclass(frozen=True)
class ReplicationAllocator:
    """Turns picks into replicate counts that spend a round's budget. It keeps no state.

    A pick at x gets ⌈U(x) / R²⌉ replicates, where U bounds the noise variance from above. The
    pick that the budget cuts short is finished at the start of the next round.

    Args:
        budget: B, the replicates in a round, setup costs included. At most 100,000.
        effective_noise: R², the variance to which each mean is brought. `"paper"` is
            κ σ²_max (√B + 1) / (B - 1). `"auto"` raises that while f is still too uncertain for
            such precision to help and, if the noise is learned and ω = 1, keeps only the picks
            that teach the most. A number fixes it.
        kappa: κ. Smaller values replicate more.
        n_min: The fewest replicates of a condition in a round. Defaults to 1 under `"auto"`, and
            else to the paper's 2.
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
    n_min: int | None = None
    n_max: int | None = None
    num_rounds: int | None = None
    setup_cost: float = 0
    max_conditions: int | None = None
    beta_noise: float = 1.0

    def __post_init__(self) -> None:
        n_min = (1 if self.effective_noise == "auto" else 2) if self.n_min is None else self.n_min
        checked: dict[str, float] = {
            "budget": check_integer("budget", self.budget, high=MAX_BUDGET),
            "n_min": check_integer("n_min", n_min),
            "kappa": check_number("kappa", self.kappa, above=True),
            "setup_cost": check_number("setup_cost", self.setup_cost),
            "beta_noise": check_number("beta_noise", self.beta_noise),
        }
        for name, low in (("n_max", n_min), ("num_rounds", 1), ("max_conditions", 1)):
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
        if self.budget < n_min + self.setup_cost:
            raise InputError(
                f"`budget` must pay for one condition, `n_min` ({n_min}) plus `setup_cost` "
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
        assert self.n_min is not None
        n_max = max(min(self.n_max or self.budget, n_max or self.budget), self.n_min)
        limits = (self.budget, self.setup_cost, self.n_min, n_max, self.max_conditions)
        return Ledger(*limits, tolerance.cpu().numpy())
