"""The successful rows of the data, sorted into cells: the runs of one condition in one block."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from bts_red._checks import InputError
from bts_red._device import fetch
from bts_red._pooling import Sums, group_rows, pool
from bts_red._random import subset
from bts_red._screen import in_order
from bts_red.data import Details, ReplicateData, rows_of

MAX_BLOCKS = 2000
_SAMPLED = 4096  # rows, which are enough to show the rate of accidents and the shape of the noise


@dataclass(frozen=True, eq=False)
class Runs:
    """`N` rows of results, in `cells` that belong to the conditions `X`.

    Attributes:
        row: Each row's place among the rows that the user gave.
        cell: Its cell.
        sums: Its count, mean and squares.
        condition: Each cell's condition.
        block: `cells x kinds` indices into `labels`, for each kind that has two blocks or more.
        labels: `k x 2`: each block's column in the user's `block`, and its number there.
        in_one_block: Whether the rows name their block, and it is the same for all.
        details: Each cell's. A row that has any is a cell of its own.
    """

    X: Tensor
    row: Tensor
    cell: Tensor
    sums: Sums
    condition: Tensor
    block: Tensor
    labels: Tensor
    in_one_block: bool
    details: Details
    _last: list[tuple[Tensor, tuple[Sums, Sums]]] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, data: ReplicateData, blocks: bool = True) -> Runs:
        rows = rows_of(data)
        row = rows.succeeded.nonzero()[:, 0]
        cell, kinds = rows.group[row], rows.block.shape[1] * blocks
        if len(rows.X) > len(data):
            cell = cell.unique(return_inverse=True)[1]
        condition = torch.arange(len(data), device=row.device)
        block, labels = row.new_zeros(len(data), 0), row.new_zeros(0, 2)
        for kind in range(kinds):
            numbers, index = rows.block[row, kind].unique(return_inverse=True)
            if len(numbers) > 1:  # each cell splits by this kind of block
                keys, cell = (cell * len(numbers) + index).unique(return_inverse=True)
                parent, own = keys // len(numbers), keys % len(numbers) + len(labels)
                condition, block = condition[parent], torch.cat([block[parent], own[:, None]], 1)
                labels = torch.cat([labels, torch.stack([0 * numbers + kind, numbers], 1)])
        if len(labels) > MAX_BLOCKS:
            raise InputError(
                f"`data` has {len(labels):,} blocks, past the limit of {MAX_BLOCKS:,}. A block is "
                "a group of runs, such as a plate or a day."
            )
        in_one_block = kinds > 0 and not len(labels)
        sums, details = rows.sums.at(row), rows.details.at(row)
        if not blocks:
            details = details._replace(place=details.place[:, :0], covariates=details.place[:, :0])
        if any(matrix.shape[1] for matrix in details):
            cell, parent, member = _set_apart(cell, sums.mean, details)
            condition, block, details = condition[parent], block[parent], details.at(member)
        else:
            details = Details.none(block)
        return cls(data.X, row, cell, sums, condition, block, labels, in_one_block, details)

    @cached_property
    def side(self) -> Tensor | None:
        """On which side of its value each cell's truth lies, if any is censored."""
        censored = self.details.censored
        return censored[:, 0] if censored.shape[1] and censored.any() else None

    @cached_property
    def whole_plot_inputs(self) -> np.ndarray:
        """`kinds x d`: which inputs vary between the blocks of each kind, but within none."""
        if not len(self.labels):
            return np.zeros((0, self.X.shape[1]), dtype=bool)
        X, found = self.X[self.condition], []
        for block in self.block.T:
            member = X.new_zeros(len(self.labels), X.shape[1]).index_put((block,), X)
            found.append((member[block] == X).all(0) & (X[:1] != X).any(0))
        return fetch(found=torch.stack(found)).found > 0

    def at(self, rows: Tensor) -> Runs:
        """Some of the rows, in the same cells."""
        return replace(self, row=self.row[rows], cell=self.cell[rows], sums=self.sums.at(rows))

    def miss(self, expected: Tensor) -> Tensor:
        """How far each row lies from what is `expected`: not at all, if both are past its limit."""
        gap = self.sums.mean - expected
        return gap if self.side is None else gap.where(gap * self.side[self.cell] >= 0, 0.0)

    @cached_property
    def sample(self) -> Tensor | None:
        """Rows that can stand for all, if there are many."""
        many = len(self.row) > _SAMPLED
        return self.order[subset(len(self.row), _SAMPLED, self.row.device)] if many else None

    @cached_property
    def host(self) -> SimpleNamespace:
        """Each row's `n`, value `y`, `squares`, `cell` and `group`, and each cell's `block`."""
        n, y, squares, _ = self.sums
        host = fetch(
            n=n, y=y, squares=squares, cell=self.cell, group=self.condition, block=self.block
        )
        host.cell, host.block = host.cell.astype(int), host.block.astype(int)
        host.group = host.group.astype(int)[host.cell]
        return host

    @cached_property
    def group(self) -> Tensor:
        """Each row's condition."""
        return self.condition[self.cell]

    @cached_property
    def single(self) -> Tensor:
        """Whether a row is one replicate, and no summary."""
        return self.sums.n == 1

    @cached_property
    def order(self) -> Tensor:
        """The rows by cell and then by value, which is the same however they were given."""
        return torch.from_numpy(in_order(self.host.cell, self.host.y)).to(self.cell.device)

    def by_cell(self, trust: Tensor) -> Sums:
        """The sums of each cell, in which each row counts by its `trust`, from 0 to 1."""
        return self._pooled(trust)[0]

    def by_condition(self, trust: Tensor) -> Sums:
        return self._pooled(trust)[1]

    def _pooled(self, trust: Tensor) -> tuple[Sums, Sums]:
        """A sweep asks many times with one `trust`, so the last answer is kept."""
        if not self._last or self._last[0][0] is not trust:
            n, mean, squares, dof = self.sums
            weighted = Sums(trust * n, mean, trust * squares, (dof + 1).mul_(trust).sub_(1))
            cells = conditions = pool(weighted, self.cell, len(self.condition))
            if len(self.condition) > len(self.X):
                conditions = pool(weighted, self.group, len(self.X))
            self._last[:] = [(trust, (cells, conditions))]
        return self._last[0][1]


def _set_apart(cell: Tensor, y: Tensor, details: Details) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's new cell, and each new cell's parent and a row of it."""
    known = torch.cat(details, 1).nan_to_num()
    apart = known.any(1) | bool(details.covariates.shape[1])
    index = torch.arange(len(cell), device=cell.device)
    # The index comes last, so that the cells' order does not depend on that of the rows.
    keys, new = group_rows(torch.column_stack([cell.double(), known, y * apart, index * apart]))
    return new, keys[:, 0].long(), index.new_zeros(len(keys)).index_put((new,), index)


def resolution(values: np.ndarray) -> float:
    """The usual step from a value to the next one on the way to the commonest.

    It is 1 for counts and scores, also if a few of them are odd, and next to 0 for measurements.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return 0.0
    return float(np.median(np.repeat(np.diff(distinct), np.delete(counts, counts.argmax()))))
