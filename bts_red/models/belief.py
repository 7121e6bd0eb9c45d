"""What is believed about one response, for the code that samples, allocates and recommends."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from bts_red._checks import InputError
from bts_red._pooling import Sums, group_rows, total
from bts_red._tensors import check_points
from bts_red.data import ReplicateData, rows_of
from bts_red.models.blocks import Shifts
from bts_red.models.doubt import rival_of
from bts_red.models.exact import ExactPosterior
from bts_red.models.failures import Failures
from bts_red.models.noise import Noise
from bts_red.models.results import Results
from bts_red.models.stock import Posterior
from bts_red.models.tails import Warp

MAX_PENDING = 10_000  # distinct conditions


@dataclass(frozen=True, eq=False)
class Belief:
    """The posterior of f and of σ², with the tested conditions `X` and, if known, their data.

    `mean` and `shifts` are in working units, which are the user's except in a tail that `warp`
    draws in. So is `noise`, unless the user gave it. Methods say which units they return.

    Attributes:
        span: The scale of each input, against which two conditions count as the same.
        results: The rows as the fit saw them, in working units.
        trusted: The sums of the values that are not wild, in the user's units.
        is_ours: Whether it comes from a `ReplicateGP`.
        noise_ceiling: The most that σ² can be in a tail, in the user's units.
    """

    mean: Posterior
    noise: Noise
    X: Tensor
    span: Tensor
    data: ReplicateData | None = None
    warp: Warp | None = None
    shifts: Shifts | None = None
    failures: Failures = Failures()  # noqa: RUF009
    results: Results | None = None
    noise_is_warped: bool = False
    trusted: Sums | None = None
    is_ours: bool = False
    noise_ceiling: float = math.inf

    @property
    def wild(self) -> Tensor:
        """The places of the wild values among the rows that the user gave."""
        if self.results is None:
            return self.X.new_zeros(0, dtype=torch.long)
        return self.results.row[self.results.wild]

    @property
    def kinship(self) -> float:
        """The correlation between replicates of one condition in one round."""
        return 0.0 if self.results is None else self.results.kinship

    @cached_property
    def sceptical(self) -> Belief:
        """The same with the rival's posterior of f. A user's own GP is taken at its word."""
        if not (self.is_ours and isinstance(self.mean, ExactPosterior)):
            return self
        return replace(self, mean=rival_of(self.mean))

    def expand(self, working: Tensor) -> tuple[Tensor, Tensor]:
        """Values of f in the user's units, and how many of those a working unit is there."""
        return (
            (working, torch.ones_like(working)) if self.warp is None else self.warp.expand(working)
        )

    def estimate(self, X: Tensor) -> Tensor:
        """f at `m x d` points, in the user's units."""
        return self.expand(self.mean.mean(X))[0]

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of f, in the user's units."""
        mean, variance = self.mean.moments(X)
        mean, slope = self.expand(mean)
        return mean, variance * slope**2

    def variance(self, X: Tensor, beta: float | None = None, working: bool = False) -> Tensor:
        """σ², or its bound U at `beta`, in the user's units or in `working` units."""
        value = self.noise.estimate(X) if beta is None else self.noise.upper_bound(X, beta)
        if self.warp is None:
            return value
        stretch = self.warp.expand(self.mean.mean(X))[1] ** 2
        if self.noise_is_warped:
            value = (value * stretch).clamp_max(self.noise_ceiling)
        return value / stretch if working else value

    def expecting(self, X_pending: Tensor | None) -> Belief:
        """The belief once one replicate at each row of `X_pending` has come in as predicted.

        The mean stays, and the uncertainty around pending work shrinks.
        """
        if X_pending is None:
            return self
        X_pending = check_points("X_pending", X_pending, self.X.shape[1], empty=True)
        if len(X_pending) == 0:
            return self
        X, group = group_rows(X_pending.to(self.X.device))
        if len(X) > MAX_PENDING:
            raise InputError(
                f"`X_pending` has {len(X):,} conditions, past the limit of {MAX_PENDING:,}."
            )
        noise = self.variance(X, working=True) / group.bincount()
        return replace(self, mean=self.mean.expecting(X, noise))


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Independent beliefs about one or more responses, with all tested conditions `X`."""

    each: tuple[Belief, ...]
    X: Tensor

    @classmethod
    def of(cls, *each: Belief) -> Beliefs:
        if len(each) == 1:
            return cls(each, each[0].X)
        return cls(each, group_rows(torch.cat([belief.X.to(each[0].X) for belief in each]))[0])

    @property
    def span(self) -> Tensor:
        return self.each[0].span

    @property
    def failures(self) -> Failures:
        """A run that fails has no response at all, so the most complete response knows best."""
        return self._most_complete.failures

    def failing(self, X: Tensor) -> Tensor:
        """The chance that a run fails at `m x d` points, or the share that did there if higher."""
        chance, data = self.failures.probability(X), self._most_complete.data
        if data is None or (rows := rows_of(data)).succeeded.all():
            return chance
        distinct, group = group_rows(torch.cat([rows.X.to(X), X]))
        runs, failed = (
            total(n, group[rows.group], len(distinct)) for n in (rows.n, rows.n * rows.mean.isnan())
        )
        return chance.maximum((failed / (runs + 0.5))[group[len(rows.X) :]])

    @property
    def _most_complete(self) -> Belief:
        return max(
            self.each, key=lambda belief: 0 if belief.data is None else int(belief.data.n.sum())
        )

    @property
    def sceptical(self) -> Beliefs:
        return replace(self, each=tuple(belief.sceptical for belief in self.each))

    def expecting(self, X_pending: Tensor | None) -> Beliefs:
        return replace(self, each=tuple(belief.expecting(X_pending) for belief in self.each))
