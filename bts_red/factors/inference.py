"""Factor settings guessed from the values in a table."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bts_red._words import listed

_LEVELS_A_DECADE = 8  # each a third above the last


def infer_factor(column: pd.Series) -> dict[str, Any]:
    """Categories for text, and else the observed range."""
    if not pd.api.types.is_numeric_dtype(column):
        return {"categories": sorted(set(column))}
    values = np.unique(column.to_numpy(float))
    low, high = float(values[0]), float(values[-1])
    spec: dict[str, Any] = {"low": low, "high": high}
    # Values spread over two decades, and more evenly in logs, were meant on a log scale.
    doses = values[values != 0]
    if len(doses) and 0 < 100 * doses[0] <= high and np.median(doses) < (doses[0] + high) / 5:
        spec["log"] = True
    if (values == values.round()).all() and high - low < 1e15:
        spec["integer"] = True
    elif high > low and "log" not in spec:
        # A hundredth of the range, or the finest digit in the data if that is finer.
        coarse = math.floor(math.log10((high - low) / 100))
        for power in range(coarse, coarse - 3, -1):
            steps = values / 10.0**power
            if np.abs(steps - steps.round()).max() < 1e-6:
                return spec | {"step": float(f"1e{power}")}
    return with_few_digits(spec)


def with_zero_level(spec: dict[str, Any], column: pd.Series) -> dict[str, Any]:
    """A log-scaled range from zero, as levels: zero, and then from the least value in `column`."""
    if not (spec.get("log") and spec.get("low") == 0 and (column > 0).any() and spec["high"] > 0):
        return spec
    seen, high = column[(column > 0) & (column <= spec["high"])].unique(), spec["high"]
    least = min(seen, default=high / 100)
    count = min(math.ceil(_LEVELS_A_DECADE * math.log10(high / least)), 200) + 1
    levels = np.array([float(f"{value:.2g}") for value in np.geomspace(least, high, count)])
    if step := spec.get("step", 1 if spec.get("integer") else None):
        levels = np.array([float(f"{round(value / step) * step:.12g}") for value in levels])
    kept = {
        0,
        high,
        least,
        *levels[(levels > least) & (levels < high)],
        *seen[: len(seen) * (len(seen) <= count)],
    }
    return {"levels": sorted(map(int if spec.get("integer") else float, kept)), "log": True}


def with_few_digits(spec: dict[str, Any]) -> dict[str, Any]:
    """A range without steps, limited to three significant digits, or more if it is narrow."""
    low, high = spec["low"], spec["high"]
    if "step" in spec or spec.get("integer") or not low < high:
        return spec
    narrowness = math.log10(max(abs(low), abs(high)) / (high - low))
    return spec | {"digits": min(3 + max(round(narrowness), 0), 15)}


def describe_factor(spec: dict[str, Any]) -> str:
    if spec.get("log") and spec.get("levels", [1])[0] == 0:
        _, *doses = spec["levels"]
        return f"0, and {len(doses)} levels from {doses[0]:g} to {doses[-1]:g}, on a log scale"
    for kind in ("categories", "levels"):
        if kind in spec:
            return f"{kind} {listed(list(map(str, spec[kind])), 40, ', ')}"
    if spec["low"] == spec["high"]:
        return f"held at {spec['low']:.10g}"
    steps = f", in steps of {spec['step']:g}" if "step" in spec else ""
    kind = "whole numbers" if spec.get("integer") else "numbers"
    scale = ", on a log scale" if spec.get("log") else ""
    return f"{kind} from {spec['low']:.10g} to {spec['high']:.10g}{steps}{scale}"
