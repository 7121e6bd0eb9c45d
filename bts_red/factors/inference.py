"""Factor settings guessed from the values in a table."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bts_red._words import listed


def infer_factor(column: pd.Series) -> dict[str, Any]:
    """Categories for text, and else the observed range."""
    if not pd.api.types.is_numeric_dtype(column):
        return {"categories": sorted(set(column))}
    values = np.unique(column.to_numpy(float))
    low, high = float(values[0]), float(values[-1])
    spec: dict[str, Any] = {"low": low, "high": high}
    # Values spread over two decades, and more evenly in logs, were meant on a log scale.
    if low > 0 and high >= 100 * low and np.median(values) < (low + high) / 5:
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


def with_few_digits(spec: dict[str, Any]) -> dict[str, Any]:
    """A range without steps, limited to three significant digits, or more if it is narrow."""
    low, high = spec["low"], spec["high"]
    if "step" in spec or spec.get("integer") or not low < high:
        return spec
    narrowness = math.log10(max(abs(low), abs(high)) / (high - low))
    return spec | {"digits": min(3 + max(round(narrowness), 0), 15)}


def describe_factor(spec: dict[str, Any]) -> str:
    for kind in ("categories", "levels"):
        if kind in spec:
            return f"{kind} {listed(list(map(str, spec[kind])), 40, ', ')}"
    if spec["low"] == spec["high"]:
        return f"held at {spec['low']:.10g}"
    steps = f", in steps of {spec['step']:g}" if "step" in spec else ""
    kind = "whole numbers" if spec.get("integer") else "numbers"
    scale = ", on a log scale" if spec.get("log") else ""
    return f"{kind} from {spec['low']:.10g} to {spec['high']:.10g}{steps}{scale}"
