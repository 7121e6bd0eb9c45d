"""Effects besides the blocks': where a run stood on its plate or in its field, and covariates.

Each averages to zero over the runs, so f is for an average place and average covariates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bts_red._device import fetch
from bts_red._screen import without_slips
from bts_red.models.runs import MAX_BLOCKS, Runs

_SECOND_RING = 0.3  # what is expected of an edge effect one place further in


class Term(NamedTuple):
    """Effects that share a variance.

    Attributes:
        name: "row", "column", "edge", "edge by block" or "covariate".
        column: `cells x slots`, which of them each cell has.
        loading: `cells x slots`, how much.
        size: Their number.
        adds_to_zero: Whether they are the levels of a factor, whose average is f's.
        unit: The sd of a covariate, to which its loading is scaled.
    """

    name: str
    column: Tensor
    loading: Tensor
    size: int
    adds_to_zero: bool = False
    unit: float = 1.0


def terms_of(runs: Runs, robust: bool) -> list[Term]:
    place, covariates = runs.details.place, runs.details.covariates
    if not place.shape[1] + covariates.shape[1]:
        return []
    n = runs.by_cell(torch.ones_like(runs.sums.n)).n
    host = fetch(place=place, covariates=covariates, n=n, block=runs.block[:, -1:])
    terms = [_covariate(without_slips(v) if robust else v, host.n) for v in host.covariates.T]
    if host.place.any():
        row, column, ring = host.place.T
        terms += [_levels("row", row, row > 0), _levels("column", column, column > 0)]
        outer, second = (_centred(np.where(ring > 0, ring == k, np.nan), host.n) for k in (1, 2))
        loading = np.column_stack([outer, _SECOND_RING * second])
        terms.append(_term("edge", np.tile([0, 1], (len(ring), 1)), loading, 2))
        terms += [_levels("edge by block", block, outer) for block in host.block.T]
    return [
        term._replace(column=term.column.to(n.device), loading=term.loading.to(n.device))
        for term in terms
        if term.name == "covariate" or _is_shared(term)
    ]


def _is_shared(term: Term) -> bool:
    """Effects that each belong to one run could not be told from the noise."""
    return 1 < term.size <= min(int(term.loading.any(1).sum()) // 2, MAX_BLOCKS)


def _term(name: str, column: np.ndarray, loading: np.ndarray, size: int) -> Term:
    return Term(name, torch.from_numpy(column).long(), torch.from_numpy(loading).double(), size)


def _covariate(values: np.ndarray, n: np.ndarray) -> Term:
    centred = _centred(values, n)
    sd = float(np.sqrt(np.average(centred**2, weights=n))) or 1.0
    return _term("covariate", np.zeros((len(n), 1)), centred[:, None] / sd, 1)._replace(unit=sd)


def _levels(name: str, labels: np.ndarray, loading: np.ndarray) -> Term:
    levels = np.unique(labels[loading != 0])
    index = np.searchsorted(levels, labels) * (loading != 0)
    return _term(name, index[:, None], loading[:, None], len(levels))._replace(adds_to_zero=True)


def _centred(values: np.ndarray, n: np.ndarray) -> np.ndarray:
    """An unknown value counts as the average."""
    known = ~np.isnan(values)
    if not known.any() or np.ptp(values[known]) == 0:
        return np.zeros(len(values))
    return np.nan_to_num(values - np.average(values[known], weights=n[known]))
