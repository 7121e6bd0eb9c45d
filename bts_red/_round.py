"""One round under way: from picks on the device to a ledger on the host, and then a batch."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from bts_red._checks import InputError, check_points
from bts_red._device import in_chunks
from bts_red._ledger import Ledger
from bts_red._lookahead import Shortlist, book_most_informative
from bts_red.batch import ReplicateBatch
from bts_red.models.belief import Belief
from bts_red.models.exact import ExactPosterior
from bts_red.models.noise import KnownNoise
from bts_red.sampling.choices import Choices
from bts_red.sampling.domain import Domain
from bts_red.sampling.objective import Goal

if TYPE_CHECKING:
    from bts_red.allocation import ReplicationAllocator

_GAMMA = 4.0  # the "auto" R², as a multiple of the posterior variance of f at the picks
_LEADERS = 5  # tested conditions that join a shortlist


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
        # A single replicate says nothing about the variance that a risk-averse search minimizes.
        self._fewest = 2 if risk_averse and allocator.effective_noise == "auto" else 1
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
        """Book `b x d` picks in order."""
        X = X.to(self._domain.dtype).double()
        conditions, wanted, _ = self._fetch(X, X)
        for x, n in zip(conditions, wanted):
            self.ledger.add(x, int(n))

    def add_most_informative(self, picks: Tensor, goal: Goal, rng: np.random.Generator) -> None:
        """Book those of `picks` and the best tested conditions that teach most for their cost."""
        belief, num = self._belief, len(picks)
        assert isinstance(belief.mean, ExactPosterior)
        leaders = (goal.mean_weight * belief.mean.mean(belief.X)).topk(min(_LEADERS, len(belief.X)))
        X = torch.cat([picks, belief.X[leaders.indices].double()]).to(self._domain.dtype).double()
        allowed = torch.cat([torch.ones_like(picks[:, 0]), self._domain.contains(X[num:]).double()])
        mean = goal.mean_weight * belief.mean.mean(X)
        spread = goal.beta**2 * torch.cat(
            [belief.noise.estimate(X)[:, None], belief.mean.covariance(X)], 1
        )
        conditions, wanted, host = self._fetch(X, X[:num], torch.stack([allowed, mean], 1), spread)
        (rows,) = host[:, 0].nonzero()
        moments = host[rows, 1], host[rows][:, 3 + rows], host[rows, 2]
        book_most_informative(self.ledger, Shortlist(conditions[rows], wanted[rows], *moments), rng)
        for row in (self.ledger.booked(conditions[:num]) == 0).nonzero()[0]:
            self.ledger.add(conditions[row], int(wanted[row]))

    def _fetch(
        self, X: Tensor, picks: Tensor, *extra: Tensor
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`X`, the count that each row needs and `extra` columns, on the host in one transfer.

        The first block's `picks` settle R² for the round.
        """
        bound = self._belief.noise.upper_bound(X, self._allocator.beta_noise)
        if self._effective_noise is None:
            effective = self._choose_effective_noise(picks).expand_as(bound)
        else:
            effective = torch.full_like(bound, self._effective_noise)
        host = torch.cat([X, torch.stack([bound, effective], 1), *extra], 1).cpu().numpy()
        dim, budget = X.shape[1], self._allocator.budget
        self._effective_noise = float(host[0, dim + 1])
        ratio = np.clip(host[:, dim], 0, budget * self._effective_noise) / self._effective_noise
        # Without the allowance, a ratio such as 0.3 / 0.1 would round up to one too many.
        allowance = 1e-6 if self._domain.dtype == torch.float32 else 1e-9
        wanted = np.ceil(ratio * (1 - allowance)).clip(self._fewest)
        return host[:, :dim], wanted, host[:, dim + 2 :]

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
