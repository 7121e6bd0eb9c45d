"""Columns that always add up to one total: the parts of a blend, or one choice coded as 0 and 1."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from bts_red._words import show

_SLACK = 0.011  # of the total, for parts that were rounded, as in 33 + 33 + 33
_ALL_SUBSETS = 12  # columns


def find_mixtures(conditions: pd.DataFrame) -> Iterator[tuple[list[str], float]]:
    """Disjoint groups of columns, each with its total."""
    numbers = conditions.select_dtypes("number").drop_duplicates()
    free = [name for name in numbers if numbers[name].min() >= 0 and numbers[name].nunique() > 1]
    while found := next(
        filter(None, (_total(numbers[group]) for group in _groups(numbers[free]))), None
    ):
        yield found
        free = [name for name in free if name not in found[0]]


def keep_total(specs: dict[str, dict[str, Any]], parts: list[str], total: float) -> dict[str, Any]:
    """The constraint for a mixture. Its parts get one step, on which the total can be met."""
    ranges = [specs[name] for name in parts if "low" in specs[name]]
    steps = [spec.get("step", 1 if spec.get("integer") else None) for spec in ranges]
    for spec in ranges:
        spec.pop("log", None)
        if len(set(steps)) > 1:
            step = spec["step"] = min(filter(None, steps))
            spec["low"] = float(f"{math.ceil(spec['low'] / step - 1e-9) * step:.12g}")
            for key in ("integer", "digits"):
                spec.pop(key, None)
    return {"weights": dict.fromkeys(parts, 1), "equals": total}


def describe_mixture(conditions: pd.DataFrame, parts: list[str], total: float) -> str:
    if total == 1 and conditions[parts].isin([0, 1]).all(axis=None):
        return (
            f"Exactly one of {', '.join(parts)} is 1 in every row, so suggestions have exactly one"
        )
    return (
        f"{' + '.join(parts)} add up to {show(total)} in every row, so suggestions keep that total"
    )


def _groups(numbers: pd.DataFrame) -> Iterator[list[str]]:
    names = list(numbers)
    if len(names) <= _ALL_SUBSETS:
        sizes = range(2, len(names) + 1)
        yield from (list(group) for size in sizes for group in combinations(names, size))
        return
    # The weights that make the columns add up to one are equal within a group.
    weights = nnls(numbers.to_numpy(float), np.ones(len(numbers)))[0]
    for weight in sorted(set(weights[weights > 0]), reverse=True):
        yield [name for name, other in zip(names, weights) if abs(other / weight - 1) < 0.1]
    yield names


def _total(parts: pd.DataFrame) -> tuple[list[str], float] | None:
    values = parts.to_numpy(float)
    sums, size = values.sum(1), values.shape[1]
    total = float(
        f"{np.median(sums):.3g}" if np.ptp(sums) > 1e-9 * sums.max() else f"{sums[0]:.12g}"
    )
    spreads = np.ptp(values, axis=0)
    # Every part must move by far more than the total does, or it only passes unnoticed.
    if size < 2 or np.abs(sums - total).max() > _SLACK * total or spreads.min() < 5 * np.ptp(sums):
        return None
    # A few rows can add up by chance, unless they are a plain choice of one.
    distinct, one_hot = len(np.unique(values, axis=0)), total == 1 and np.isin(values, (0, 1)).all()
    enough = len(values) >= 3 if one_hot else distinct >= (3 if total in (1, 100) else 4)
    return (list(parts), total) if enough else None
