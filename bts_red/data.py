"""Replicated observations, pooled to one row per condition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bts_red._checks import InputError
from bts_red._tensors import as_float_tensor, check_points, refuse_rows


@dataclass(frozen=True, eq=False, repr=False)
class ReplicateData:
    """The count, mean and sample variance of the response at each distinct condition.

    Build it with `from_replicates` or `from_summary`. Rows are sorted, so the order in which
    results arrive does not matter. Sums are kept in float64 whatever the dtype of `X`.

    Attributes:
        X: The `n x d` distinct conditions.
        n: The number of replicates at each, int64.

    Example:
        >>> data = ReplicateData.from_replicates(X, Y)
        >>> data = data.merge(ReplicateData.from_summary(X_new, mean, var, n))
    """

    X: Tensor
    n: Tensor
    _mean: Tensor
    _squares: Tensor  # the sum of squared deviations from the mean
    _dof: Tensor  # its degrees of freedom: n - 1, unless a summary came without a variance

    @classmethod
    def from_replicates(cls, X: Tensor, Y: Tensor) -> ReplicateData:
        """Pool raw results.

        Args:
            X: `N x d` conditions, one row per replicate.
            Y: `N` or `N x 1` responses. NaN marks a failed replicate, which is left out.
        """
        X = check_points("X", X, empty=True)
        Y = _column("Y", Y, X)
        zeros = torch.zeros_like(Y)
        return _pool(X, (~Y.isnan()).double(), Y, zeros, zeros)

    @classmethod
    def from_summary(cls, X: Tensor, mean: Tensor, var: Tensor, n: Tensor) -> ReplicateData:
        """Pool summaries, with the result that their raw replicates would give.

        Args:
            X: `N x d` conditions, which may repeat.
            mean: `N` means. A row with NaN here, or with `n = 0`, is left out.
            var: `N` unbiased sample variances of one replicate; NaN where unknown.
            n: `N` replicate counts.
        """
        X = check_points("X", X, empty=True)
        mean, var, n = _column("mean", mean, X), _column("var", var, X), _column("n", n, X)
        refuse_rows("var", var, var < 0, "non-negative")
        refuse_rows("n", n, (n < 0) | (n != n.round()), "a non-negative whole number")
        n = torch.where(mean.isnan(), 0.0, n)
        dof = torch.where(var.isnan(), 0.0, (n - 1).clamp_min(0))
        return _pool(X, n, mean, var.nan_to_num() * dof, dof)

    def merge(self, other: ReplicateData) -> ReplicateData:
        """Pool with `other` into new data, on this data's device and in its dtype."""
        if not isinstance(other, ReplicateData):
            raise InputError(f"`other` must be ReplicateData, got {type(other).__name__}.")
        check_points("other.X", other.X, self.X.shape[1], empty=True)
        other = other.to(self.X)
        return _pool(
            torch.cat([self.X, other.X]),
            torch.cat([self.n, other.n]).double(),
            *(torch.cat(pair) for pair in zip(sums_of(self), sums_of(other))),
        )

    def to(self, *args: Any, **kwargs: Any) -> ReplicateData:
        """Move or cast, with the arguments of `Tensor.to`."""
        X = self.X.to(*args, **kwargs)
        sums = (self.n, self._mean, self._squares, self._dof)
        return ReplicateData(X, *(tensor.to(X.device) for tensor in sums))

    @property
    def mean(self) -> Tensor:
        """The `n` sample means."""
        return self._mean.to(self.X.dtype)

    @property
    def var(self) -> Tensor:
        """The `n` unbiased sample variances; NaN at a single replicate."""
        return (self._squares / self._dof).to(self.X.dtype)

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        size, dim = self.X.shape
        return f"ReplicateData(conditions={size}, replicates={int(self.n.sum())}, d={dim})"


class Sums(NamedTuple):
    """Each condition's float64 mean, squared deviations, and their degrees of freedom."""

    mean: Tensor
    squares: Tensor
    dof: Tensor


def sums_of(data: ReplicateData) -> Sums:
    """The package's way into the data."""
    return Sums(data._mean, data._squares, data._dof)  # noqa: SLF001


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


def _column(name: str, value: Tensor, X: Tensor) -> Tensor:
    column = as_float_tensor(name, value)
    if column.shape not in ((len(X),), (len(X), 1)):
        raise InputError(
            f"`{name}` must have shape {len(X)} or {len(X)} x 1 to match `X`, "
            f"got {tuple(column.shape)}."
        )
    column = column.reshape(-1).to(X.device).double()
    refuse_rows(name, column, column.isinf(), "finite or NaN")
    refuse_rows(name, column, column.abs() > 1e150, "at most 1e150 in size")
    return column


def _pool(X: Tensor, n: Tensor, mean: Tensor, squares: Tensor, dof: Tensor) -> ReplicateData:
    """Combine rows of equal `X`, in two passes so that a large offset costs no precision."""
    if not (n > 0).all():
        X, n, mean, squares, dof = (tensor[n > 0] for tensor in (X, n, mean, squares, dof))
    if len(X) == 0:
        return ReplicateData(X, n.long(), mean, squares, dof)
    distinct, group = group_rows(X)

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(len(distinct)).index_add(0, group, values)

    count = total(n)
    # Measured from a member of the group, equal replicates have a variance of exactly zero.
    anchor = mean[_first_of_each(group, len(distinct))]
    deviation = mean - anchor[group]
    shift = total(n * deviation) / count
    squares = total(squares + n * (deviation - shift[group]).square())
    return ReplicateData(distinct, count.long(), anchor + shift, squares, total(dof + 1) - 1)
