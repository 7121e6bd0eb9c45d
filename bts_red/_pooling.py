"""Rows of results, grouped by condition and added up."""

from typing import NamedTuple

import torch
from torch import Tensor


class Sums(NamedTuple):
    """Counts and means, with squared deviations and their degrees of freedom, all float64."""

    n: Tensor
    mean: Tensor
    squares: Tensor
    dof: Tensor  # n - 1, unless a summary came without a variance

    def at(self, rows: Tensor | slice) -> "Sums":
        return Sums._make(column[rows] for column in self)


def total(values: Tensor, group: Tensor, size: int) -> Tensor:
    return values.new_zeros(size, *values.shape[1:]).index_add(0, group, values)


def pool(rows: Sums, group: Tensor, size: int) -> Sums:
    """Combine the rows of each group, in two passes so that a large offset costs no precision.

    A row with a count of zero may be any size. A group of only those has some other group's mean.
    """
    if len(group) == 0:
        return rows
    count = total(rows.n, group, size)
    # Measured from a member of the group, equal replicates have a variance of exactly zero.
    idle = rows.n == 0
    least = rows.mean.masked_fill(idle, torch.inf)
    anchor = torch.full_like(count, torch.inf).scatter_reduce(0, group, least, "amin")
    anchor = anchor.where(count > 0, anchor.min())
    deviation = least.sub_(anchor.index_select(0, group)).masked_fill_(idle, 0.0)
    shift = total(rows.n * deviation, group, size) / count.clamp_min(1e-300)
    deviation = deviation.sub_(shift.index_select(0, group)).square_()
    squares = total(rows.squares.addcmul(rows.n, deviation), group, size)
    dof = total(rows.dof + 1, group, size) - 1
    return Sums(count, anchor + shift, squares, dof.where(dof > 1e-6, 0.0))


def group_rows(X: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted distinct rows of `X`, and the index among them of each row.

    `unique(dim=0)` takes seconds on a million rows, so rows are first grouped by a projection.
    """
    key = torch.zeros(len(X), dtype=torch.float64, device=X.device)
    for j in range(X.shape[1]):
        key = key + X[:, j].double() * (j + 2) ** 0.7071
    keys, group = key.unique(return_inverse=True)
    members = X[_first_of_each(group, len(keys))]
    if not torch.equal(members[group], X):  # two conditions share a projection
        return X.unique(dim=0, return_inverse=True)
    distinct, rank = members.unique(dim=0, return_inverse=True)
    return distinct, rank[group]


def _first_of_each(group: Tensor, size: int) -> Tensor:
    rows = torch.arange(len(group), device=group.device)
    return rows.new_zeros(size).scatter_reduce(0, group, rows, "amin", include_self=False)


def snap_float32_copies(X: Tensor, known: Tensor) -> Tensor:
    """`X` in float64, with a row that is one of `known` but for a cast to float32 made equal."""
    both = torch.cat([known, X.double()])
    rounded, group = group_rows(both.float())
    original = both[_first_of_each(group, len(rounded))][group[len(known) :]]
    if X.dtype == torch.float32:
        return original
    # In float64, only a cast that is exact and that is tiny next to the range is evidence.
    cast = (X.float() == X).all(1) | (original.float() == original).all(1)
    near = ((X - original).abs() <= 1e-6 * (both.amax(0) - both.amin(0))).all(1)
    return torch.where((cast & near)[:, None], original, X)
