"""The successful rows of the data, in the form in which a fit works on them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from bts_red._checks import InputError
from bts_red._pooling import Sums, pool
from bts_red.data import ReplicateData, rows_of
from bts_red.models.tails import Warp

MAX_BLOCKS = 2000


@dataclass(frozen=True, eq=False)
class Results:
    """Rows of results at `size` conditions, of which those in the mask `wild` are not trusted.

    Attributes:
        row: Each row's place among the rows that the user gave.
        group: Its condition.
        block: `N x kinds` indices into `labels`, for each kind that has two blocks or more.
        single: Whether it is one replicate, and no summary.
        regional: For each condition, the variance of accidents that recur around it, or zero.
        in_one_block: Whether the rows name their block, and it is the same for all.
        kinship: The correlation between replicates of one condition in one block.
        labels: `k x 2`: each block's column in the user's `block`, and its number there.
    """

    size: int
    row: Tensor
    group: Tensor
    sums: Sums
    block: Tensor
    labels: Tensor
    single: Tensor
    wild: Tensor
    regional: Tensor
    in_one_block: bool
    kinship: float = 0.0

    @classmethod
    def of(cls, data: ReplicateData) -> Results:
        rows = rows_of(data)
        row = rows.succeeded.nonzero()[:, 0]
        group = rows.group[row]
        if len(rows.X) > len(data):
            group = group.unique(return_inverse=True)[1]
        block, labels = row.new_zeros(len(row), 0), row.new_zeros(0, 2)
        for kind in range(rows.block.shape[1]):
            numbers, index = rows.block[row, kind].unique(return_inverse=True)
            if len(numbers) > 1:
                block = torch.cat([block, index[:, None] + len(labels)], 1)
                labels = torch.cat([labels, torch.stack([0 * numbers + kind, numbers], 1)])
        if len(labels) > MAX_BLOCKS:
            raise InputError(
                f"`data` has {len(labels):,} blocks, past the limit of {MAX_BLOCKS:,}. A block is "
                "a group of runs, such as a plate or a day."
            )
        sums = rows.sums.at(row)
        return cls(
            len(data),
            row,
            group,
            sums,
            block,
            labels,
            sums.n == 1,
            row < 0,
            sums.n.new_zeros(len(data)),
            in_one_block=rows.block.shape[1] > 0 and not len(labels),
        )

    @cached_property
    def trusted(self) -> Tensor:
        return (~self.wild).nonzero()[:, 0]

    @cached_property
    def pooled(self) -> Sums:
        """The sums of the trusted rows at each condition."""
        return self.pool(self.sums.mean)

    @cached_property
    def step(self) -> Tensor:
        """The resolution of the values: the least gap between two that differ."""
        gaps = self.sums.mean.sort().values.diff(prepend=self.sums.mean.min()[None])
        return gaps.where(gaps > 0, math.inf).min().nan_to_num(posinf=0.0)

    @property
    def weight(self) -> Tensor:
        """Each row's replicates; next to none for a wild row, so that no condition has none."""
        return torch.where(self.wild, 1e-12, self.sums.n)

    def pool(self, values: Tensor) -> Sums:
        """The same with other `values` for the rows' means."""
        rows = self.sums._replace(mean=values).at(self.trusted)
        return pool(rows, self.group[self.trusted], self.size)

    def warped(self, warp: Warp | None) -> Results:
        """The rows in working units.

        It is each condition's mean that is warped, and its rows keep their places around it. So
        the objective stays the mean, which it would not if each value were warped.
        """
        if warp is None:
            return self
        centre = torch.where(self.wild, self.sums.mean, self.pooled.mean[self.group])
        value, slope = warp._replace(end=math.inf).compress(centre)
        mean, squares = value + slope * (self.sums.mean - centre), self.sums.squares * slope**2
        return replace(self, sums=self.sums._replace(mean=mean, squares=squares))
