"""Results that are no plain number: past a limit of detection, a yes or a no, or an own marker."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, ClassVar

from bts_red._checks import InputError
from bts_red.tables.cells import MISSING, fold, is_number, parse_number

SCORES = dict.fromkeys(("true", "yes", "pass", "passed"), 1.0)
SCORES |= dict.fromkeys(("false", "no", "fail"), 0.0)
NOT_DETECTED = ("nd", "n.d.", "n.d")  # or not determined, which is how they are read
# What instruments and labs write for a value past a limit that they do not state.
UNSTATED = re.compile(
    r"[<>≤≥]=? ?[a-z]*|ovrflw|ovf|over(flow|range)?|under(range)?|sat(urated)?|tntc|\*+"
    r"|b?[lu]?lo[dq]|bdl|blq|bql|(below|above) .*|not detected|high|low"
)
# What people write for a result that is still to come.
PENDING = re.compile(
    r"[(\[]?(t\.?b\.?[dac]\.?|to ?do|to (come|follow)|to be (determined|done|measured|run)"
    r"|(results? )?pending|(a?waiting)( results?)?|in progress|ongoing|running|queued|planned"
    r"|not run|not yet( run| done| measured)?|not (run|done|measured) yet)[.…)\]]*"
)
_SIGN = re.compile(r"([<>≤≥])=? ?(?=[-+−.,0-9])")


class Bound(float):
    """A limit, past which the true value lies on this `side`."""

    side: ClassVar[int]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and float(self) == float(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self.side, float(self)))

    def __format__(self, spec: str) -> str:
        return f"{'<' if self.side < 0 else '>'}{float(self):{spec}}"

    def __repr__(self) -> str:
        return f"{self}".removesuffix(".0")


class Below(Bound):
    side = -1


class Above(Bound):
    side = 1


def bounded(value: float, side: float) -> float:
    return Below(value) if side < 0 else Above(value) if side > 0 else value


def side_of(value: Any) -> int:
    return value.side if isinstance(value, Bound) else 0


def split_sign(text: str) -> tuple[int, str]:
    """The side that a leading < or > names, or 0, and the rest of the text."""
    found = _SIGN.match(text)
    return (-1 if found[1] in "<≤" else 1, text[found.end() :]) if found else (0, text)


def parse_result(text: str) -> float | None:
    side, figures = split_sign(fold(text))
    number = parse_number(figures, ".") if "," not in figures else parse_number(figures, ",")
    return None if number is None or abs(number) > 1e150 else bounded(number, side)


def check_read_as(given: Any) -> dict[str, float]:
    """What each marker stands for, by its folded text. NaN is a failure."""
    if not isinstance(given or {}, Mapping):
        raise InputError(f"`read_as` must map markers to what they mean, got {given!r}.")
    meanings = {}
    for marker, meaning in (given or {}).items():
        value = math.nan if fold(meaning) in MISSING else parse_result(str(meaning))
        if value is None or not fold(marker):
            raise InputError(
                f"`read_as` must give a marker a number, a limit such as <0.05, or NA, got "
                f"{meaning!r} for {marker!r}."
            )
        meanings[fold(marker)] = value
        if not is_number(marker) and (number := parse_number(fold(marker), ".")) is not None:
            meanings[fold(number)] = value  # a workbook stores 4.000 as 4
    return meanings


def looks_like_result(cell: Any) -> bool:
    if is_number(cell):
        return True
    text = fold(cell)
    figures = split_sign(text)[1]
    numeric = any(parse_number(figures, mark) is not None for mark in ".,")
    return numeric or text in SCORES or UNSTATED.fullmatch(text) is not None
