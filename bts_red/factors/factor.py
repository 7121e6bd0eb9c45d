"""A named factor: the values that it takes, and the number that stands for each."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from bts_red._checks import InputError, check_number, check_option
from bts_red.factors.axis import Axis
from bts_red.tables.cells import find, is_number, label, parse_number
from bts_red.tables.table import Table

_KINDS = {
    "categories": {"categories"},
    "levels": {"levels", "log"},
    "low": {"low", "high", "step", "integer", "log"},
}


@dataclass(frozen=True)
class Factor:
    """`values` lists the levels or categories, in the order of the numbers on `axis`."""

    name: str
    axis: Axis
    values: tuple[Any, ...] | None = None
    whole: bool = False

    @classmethod
    def parse(cls, name: str, spec: Mapping[str, Any]) -> Factor:
        """Read `{low, high, step, integer, log}`, `{levels, log}` or `{categories}`."""
        kind = next((k for k in _KINDS if isinstance(spec, Mapping) and k in spec), None)
        if kind is None or not set(spec) <= _KINDS[kind] or (kind == "low" and "high" not in spec):
            raise InputError(
                f"Factor {name!r} must have `low` and `high` (with `step`, `integer` or `log`), "
                f"or `levels`, or `categories`, got {spec!r}."
            )
        log = spec.get("log", False)
        check_option(f"{name}.log", log, (True, False))
        factor = (
            cls._range(name, spec, log)
            if kind == "low"
            else cls._listed(name, kind, spec[kind], log)
        )
        if log and not (factor.is_numeric and factor.axis.low > 0):
            raise InputError(f"Factor {name!r} must be positive for a log scale, got {spec!r}.")
        return factor

    @classmethod
    def _range(cls, name: str, spec: Mapping[str, Any], log: bool) -> Factor:
        low = check_number(f"{name}.low", spec["low"], -1e150, 1e150)
        high = check_number(f"{name}.high", spec["high"], low, 1e150)
        integer = spec.get("integer", False)
        check_option(f"{name}.integer", integer, (True, False))
        if not integer and "step" not in spec:
            return cls(name, Axis(low, high, log))
        step = check_number(f"{name}.step", spec.get("step", 1), (high - low) / 1e15, above=True)
        whole = low.is_integer() and step.is_integer()
        if integer and not whole:
            raise InputError(
                f"Factor {name!r} is an integer, but `low` or `step` is not: {spec!r}."
            )
        count = (Decimal(repr(high)) - Decimal(repr(low))) / Decimal(repr(step))
        high = _on_step(low, step, math.floor(count + Decimal("1e-9")))
        return cls(name, Axis(low, high, log, step), whole=whole)

    @classmethod
    def _listed(cls, name: str, kind: str, given: Any, log: bool) -> Factor:
        values = tuple(given) if isinstance(given, Sequence) and not isinstance(given, str) else ()
        plain = all(
            isinstance(v, str | bool) or (is_number(v) and math.isfinite(v)) for v in values
        )
        if not (values and plain and len(set(map(label, values))) == len(values)):
            raise InputError(f"`{name}.{kind}` must list distinct names or numbers, got {given!r}.")
        if kind == "levels" and all(map(is_number, values)):
            values = tuple(sorted(values))
            levels = tuple(map(float, values))
            return cls(name, Axis(levels[0], levels[-1], log, levels=levels), values)
        return cls(name, Axis(0, len(values) - 1, step=1, categorical=kind == "categories"), values)

    @property
    def is_numeric(self) -> bool:
        """Whether its values are quantities, which can lie between levels and in constraints."""
        return self.values is None or self.axis.levels is not None

    def number(self, value: Any) -> float:
        """The place of `value` on the axis."""
        return float(value) if self.is_numeric else self._index[label(value)]

    def value(self, number: float, exact: bool = False) -> Any:
        """The value at a number that is already on a level. Unless `exact`, it has few digits."""
        axis = self.axis
        if self.values is not None:
            levels = np.arange(len(self.values)) if axis.levels is None else np.array(axis.levels)
            return self.values[int(np.abs(levels - number).argmin())]
        if axis.step is not None:
            stepped = _on_step(axis.low, axis.step, round((number - axis.low) / axis.step))
            return int(stepped) if self.whole else stepped
        if not exact and axis.high > axis.low:
            reach = number * math.log(axis.high / axis.low) if axis.log else axis.high - axis.low
            number = round(number, 6 - math.floor(math.log10(reach)))
        return min(max(number, axis.low), axis.high)

    def read(self, table: Table) -> list[Any]:
        """This factor's column, with None for a blank."""
        if self.is_numeric:
            numbers = table.quantities(self.name, blanks=True)
            if self.axis.log and (numbers <= 0).any():
                row = int((numbers <= 0).argmax())
                raise table.error(row, self.name, f"{numbers[row]:g} has no place on a log scale.")
            whole = self.whole or all(isinstance(value, int) for value in self.values or [0.0])
            return [
                None if math.isnan(x) else int(x) if whole and x.is_integer() else x
                for x in numbers.tolist()
            ]
        values = self.values or ()
        texts = [label(cell) for cell in table.cells(self.name)]
        known: dict[str, Any] = {"": None}
        for row, text in enumerate(texts):
            if text not in known:
                hits = find(text, values) or self._find_number(text)
                if len(hits) != 1:
                    raise table.error(row, self.name, f"{text!r} is not one of {list(values)}.")
                known[text] = values[hits[0]]
        return [known[text] for text in texts]

    def _find_number(self, text: str) -> list[int]:
        """A spreadsheet saves the category "01" as 1, and 1.5 perhaps as "1,50"."""
        number = parse_number(text.replace(",", "."), ".")
        spelled = [parse_number(label(value), ".") for value in self.values or ()]
        return [i for i, other in enumerate(spelled) if number is not None and other == number]

    @cached_property
    def _index(self) -> dict[str, float]:
        return {label(value): float(index) for index, value in enumerate(self.values or ())}


def check_name(kind: str, name: Any) -> None:
    """Names and categories go into spreadsheets, and must come back as they went."""
    if not isinstance(name, str) or not label(name) or re.search(r"[\x00-\x1f\x7f]", name):
        raise InputError(f"{kind} must be text on one line, got {name!r}.")


def _on_step(low: float, step: float, index: int) -> float:
    """`low + index * step` in decimal arithmetic, so that three steps of 0.1 are 0.3."""
    return float(Decimal(repr(low)) + index * Decimal(repr(step)))
