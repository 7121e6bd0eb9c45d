"""What observations say besides their values, in the form that the model takes."""

import math
from collections.abc import Sequence

import numpy as np

from bts_red.study.results import Observation
from bts_red.tables.markers import side_of
from bts_red.tables.wells import Plate


def places(rows: Sequence[Observation], plate: Plate | None) -> np.ndarray:
    """Each run's row, column and ring from the edge, or zeros. No columns if none has a place.

    Without a `plate`, the edge is that of the places seen.
    """
    known = np.array([o.place is not None for o in rows], dtype=bool)
    if not known.any():
        return np.zeros((len(rows), 0))
    seen = np.array([o.place for o in rows if o.place is not None])
    low, high = (seen.min(0), seen.max(0)) if plate is None else (1, np.array(plate))
    found, inside = np.zeros((len(rows), 3)), np.minimum(seen - low, high - seen)
    found[known] = np.column_stack([seen - low + 1, inside.min(1).clip(0) + 1])
    return found


def covariates(rows: Sequence[Observation]) -> np.ndarray:
    width = max((len(o.covariates) for o in rows), default=0)
    values = [o.covariates or (math.nan,) * width for o in rows]
    return np.array(values, dtype=float).reshape(len(rows), width)


def sides(rows: Sequence[Observation]) -> np.ndarray:
    return _column([side_of(o.mean) for o in rows])


def trials(rows: Sequence[Observation]) -> np.ndarray:
    return _column([o.trials for o in rows])


def _column(values: list[int]) -> np.ndarray:
    return np.array(values, dtype=float)[:, None][:, : any(values)]
