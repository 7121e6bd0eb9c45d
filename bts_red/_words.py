"""Numbers and lists in plain words, for messages."""

import math
from collections.abc import Sequence
from typing import Any


def counted(number: float, noun: str) -> str:
    return f"{number:.10g} {noun}{'' if number == 1 else 's'}"


def show(value: Any) -> str:
    """A value as a person would write it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "NA"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def rounded(value: float, error: float | None = None, digits: int = 3) -> str:
    """So many significant `digits`, or as many as show the first two of the `error`."""
    if error and math.isfinite(value / error):
        digits = min(max(digits, len(f"{abs(value / error):.0f}") + 1), 15)
    return show(float(f"{value:.{digits}g}"))


def listed(items: Sequence[str], most: int = 8, separator: str = "; ") -> str:
    more = f"{separator}and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + more


def percent(chance: float) -> str:
    """A model's `chance` as a whole percentage, never rounded to impossible or certain."""
    text = f"{chance:.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text)
