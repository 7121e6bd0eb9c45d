"""The book-keeping of one round's budget. It lives on the host, and knows nothing of models."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bts_red.batch import ReplicateBatch
from bts_red.domains.domain import Domain
from bts_red.planning.budget import Budget


@dataclass
class Ledger:
    """Takes picks in order until the budget is spent. Every count ends in [n_min, n_max].

    Attributes:
        tolerance: Per input, the distance within which two picks are one condition.
        carry: The row that the budget cut short, and the replicates that it is still owed.
        useful: The count past which more replicates teach next to nothing, if there is one. Only
            the budget that nothing else can take goes beyond it.
        closed: Whether no further pick can be taken.
    """

    budget: int
    setup_cost: float
    n_min: int
    n_max: int
    max_conditions: int | None
    tolerance: np.ndarray
    counts: list[int] = field(default_factory=list)
    carry: tuple[int, int] | None = None
    useful: int | None = None
    closed: bool = False

    def __post_init__(self) -> None:
        self._X = np.empty((self.budget // self.n_min, len(self.tolerance)))
        self._spent = 0

    @classmethod
    def open(cls, budget: Budget, tolerance: Tensor, n_max: int | None = None) -> "Ledger":
        """An empty ledger. A given `n_max` applies beside the budget's own."""
        assert budget.n_min is not None
        n_max = max(min(budget.n_max or budget.budget, n_max or budget.budget), budget.n_min)
        limits = (budget.budget, budget.setup_cost, budget.n_min, n_max, budget.max_conditions)
        return cls(*limits, tolerance.cpu().numpy())

    @property
    def X(self) -> np.ndarray:
        return self._X[: len(self.counts)]

    @property
    def cap(self) -> int:
        """The most replicates that picks can give one condition."""
        return max(min(self.n_max, self.useful or self.n_max), self.n_min)

    @property
    def full(self) -> np.ndarray:
        """The conditions that have reached the cap."""
        return self.X[np.array(self.counts) >= self.cap]

    def room(self, new_conditions: int = 0) -> int:
        """The replicates that are left after setting up that many more conditions."""
        setup = self.setup_cost * (len(self.counts) + new_conditions)
        return math.floor(self.budget - self._spent - setup + 1e-9)

    def booked(self, X: np.ndarray) -> np.ndarray:
        """The replicates so far of each of the `m x d` conditions."""
        return self._matches(X[:, None]) @ np.array(self.counts, dtype=int)

    def add(self, x: np.ndarray, wanted: int) -> None:
        """Book a pick. A repeated condition adds to its count, and pays no second setup."""
        if self.closed:
            return
        wanted = max(wanted, self.n_min)
        (same,) = self._matches(x).nonzero()
        row = int(same[0]) if len(same) else len(self.counts)
        if not len(same):
            if self.room(1) < self.n_min or row == self.max_conditions:
                self.closed = True
                return
            self._X[row] = x
            self.counts.append(0)
        wanted = min(wanted, self.cap - self.counts[row])
        given = min(wanted, self.room())
        self.counts[row] += given
        self._spent += given
        if wanted - given > self.setup_cost:  # else finishing it would be mostly setup
            self.carry = row, wanted - given
        self.closed = self.room() == 0

    def close(
        self,
        domain: Domain,
        number: int,
        effective_noise: float | None = None,
        shares: list[float] | None = None,
    ) -> ReplicateBatch:
        """Spend what is left, and return the batch on the domain's device and in its dtype.

        What is left goes by `shares`, or else in proportion to the counts so far.
        """
        self._spend_the_rest(shares or list(self.counts))
        X = torch.tensor(self.X, dtype=domain.dtype).to(domain.bounds.device)
        n = torch.tensor(self.counts, dtype=torch.long).to(X.device)
        carry_X, carry_n = (X[self.carry[0]].clone(), self.carry[1]) if self.carry else (None, 0)
        return ReplicateBatch(X, n, number, carry_X, carry_n, effective_noise)

    def _spend_the_rest(self, shares: Sequence[float]) -> None:
        queue = [((n + 0.5) / shares[i], i) for i, n in enumerate(self.counts) if n < self.n_max]
        heapq.heapify(queue)
        while queue and self.room() > 0:
            _, row = heapq.heappop(queue)
            self.counts[row] += 1
            self._spent += 1
            if self.counts[row] < self.n_max:
                heapq.heappush(queue, ((self.counts[row] + 0.5) / shares[row], row))

    def _matches(self, x: np.ndarray) -> np.ndarray:
        return (np.abs(self.X - x) <= self.tolerance).all(-1)
