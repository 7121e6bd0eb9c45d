"""A named factor: the values that it takes, and the number that stands for each."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from bts_red._checks import InputError, check_integer, check_number, check_option
from bts_red._names import MAX_CATEGORIES
from bts_red.factors.axis import Axis
from bts_red.factors.literals import NONE, as_tuples, is_category, is_literal, parse_tuple, spelled
from bts_red.tables.cells import MISSING, find, fold, is_number, label, parse_number
from bts_red.tables.table import Table

KINDS = {
    "categories": {"categories", "retired", "past", "when"},
    "levels": {"levels", "log", "past", "when"},
    "low": {"low", "high", "step", "integer", "log", "digits", "past", "when"},
}


@dataclass(frozen=True)
class Factor:
    """`values` lists the levels or categories, in the order of the numbers on `axis`.

    Attributes:
        digits: The significant digits of a suggestion, if they are limited.
        past: The value of runs from before the factor was added.
        controls: The values that controls have, which may lie outside the range.
        conditional: Whether it only sometimes applies. Its value is None elsewhere.
        literals: The categories that are None or a tuple, by the text that `values` has for them.
    """

    name: str
    axis: Axis
    values: tuple[Any, ...] | None = None
    whole: bool = False
    digits: int | None = None
    past: Any = None
    controls: tuple[Any, ...] = ()
    conditional: bool = False
    literals: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def parse(cls, name: str, spec: Mapping[str, Any], controls: Sequence[Any] = ()) -> Factor:
        """Read `{low, high, step, integer, log, digits}`, `{levels, log}` or `{categories}`."""
        kind = next((k for k in KINDS if isinstance(spec, Mapping) and k in spec), None)
        if kind is None or not set(spec) <= KINDS[kind] or (kind == "low" and "high" not in spec):
            raise InputError(
                f"Factor {name!r} must have `low` and `high` (with `step`, `integer`, `log` or "
                f"`digits`), or `levels`, or `categories`, got {spec!r:.300}."
            )
        log = spec.get("log", False)
        check_option(f"{name}.log", log, (True, False))
        factor = (
            cls._range(name, spec, log)
            if kind == "low"
            else cls._listed(name, kind, spec[kind], log)
        )
        from_zero = kind == "levels" and factor.axis.low == 0 < factor.axis.high
        if log and not (factor.is_numeric and (factor.axis.low > 0 or from_zero)):
            raise InputError(
                f"Factor {name!r} must be positive for a log scale, got {spec!r}. To have zero "
                "too, list `levels`, such as [0, 0.01, 0.03, 0.1, 0.3, 1]."
            )
        retired = spec.get("retired", ())
        # None stands for no value, unless it is a category.
        has_none = factor.has_none or None in retired
        past = [spec["past"]] if "past" in spec and (has_none or spec["past"] is not None) else []
        if kind == "categories":
            factor = factor._also([*retired, *past, *controls])  # noqa: SLF001
        return replace(
            factor,
            digits=check_integer(f"{name}.digits", spec["digits"], 1, 15)
            if "digits" in spec
            else None,
            past=factor.check(past[0]) if past else None,
            controls=tuple(map(factor.check, controls)),
            conditional=spec.get("when") is not None,
        )

    def _also(self, others: Sequence[Any]) -> Factor:
        """With categories that are known, but not on offer."""
        added = [value for value in others if label(spelled(value)) not in self._index]
        known = {label(value): value for value in (*(self.values or ()), *map(spelled, added))}
        retired = len(known) - int(self.axis.size)
        if len(known) > MAX_CATEGORIES:
            raise InputError(
                f"Factor {self.name!r} has {len(known):,} categories, past the limit of "
                f"{MAX_CATEGORIES:,}. Leave out columns that only name a condition."
            )
        values = (*(self.values or ()), *list(known.values())[int(self.axis.size) :])
        axis, literals = replace(self.axis, retired=retired), {**self.literals, **_literals(added)}
        return replace(self, values=values, axis=axis, literals=literals)

    @property
    def has_none(self) -> bool:
        """Whether None is one of its categories."""
        return NONE in self.literals

    def as_given(self, value: Any) -> Any:
        """A condition's `value` as the user gave it, which may be None or a tuple."""
        return self.literals.get(value, value)

    def check(self, value: Any) -> Any:
        """`value` in this factor's own spelling. A number may lie outside the range."""
        if self.is_numeric:
            number = parse_number(value, ".") if isinstance(value, str) else value
            number = check_number(self.name, value if number is None else number, -1e150, 1e150)
            return int(number) if self._is_whole and number.is_integer() else number
        values = self.values or ()
        value = value if value is None and not self.has_none else spelled(value)
        if label(value) in self._index:
            return values[int(self._index[label(value)])]
        text = label(value)
        if (
            len(hits := find(value, values) or self._find_number(text) or self._find_tuple(text))
            != 1
        ):
            shown = f"{list(map(self.as_given, values[:30]))}{' and more' * (len(values) > 30)}"
            raise InputError(
                f"{label(value)!r} is not one of {shown}, the values of {self.name!r}."
            )
        return values[hits[0]]

    @property
    def _is_whole(self) -> bool:
        return self.whole or all(isinstance(value, int) for value in self.values or [0.0])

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
        items = given if isinstance(given, Sequence) and not isinstance(given, str) else ()
        values = tuple(map(spelled, items))
        if not (
            values and is_category(list(items)) and len(set(map(label, values))) == len(values)
        ):
            raise InputError(
                f"`{name}.{kind}` must list distinct names or numbers, None, or tuples of these, "
                f"no two of which are written alike, got {given!r}."
            )
        if kind == "levels" and all(map(is_number, values)):
            values = tuple(sorted(values))
            levels = tuple(map(float, values))
            return cls(name, Axis(levels[0], levels[-1], log, levels=levels), values)
        axis = Axis(0, len(values) - 1, step=1, categorical=kind == "categories")
        return cls(name, axis, values, literals=_literals(items))

    @property
    def is_numeric(self) -> bool:
        """Whether its values are quantities, which can lie between levels and in constraints."""
        return self.values is None or self.axis.levels is not None

    @property
    def placed(self) -> list[Any]:
        """Values that have a place even if a log scale has none for them."""
        return [value for value in (*self.controls, self.past, self.axis.low) if value is not None]

    def number(self, value: Any) -> float:
        """The place of `value` on the axis. No value at all is given the lowest."""
        if value is None:
            return self.axis.low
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
        if not exact and self.digits:
            number = float(f"{number:.{self.digits}g}")
        elif not exact and axis.high > axis.low:
            reach = number * math.log(axis.high / axis.low) if axis.log else axis.high - axis.low
            number = round(number, 6 - math.floor(math.log10(reach)))
        return min(max(number, axis.low), axis.high)

    def read(self, table: Table) -> list[Any]:
        """This factor's column, with None for a blank."""
        if self.is_numeric:
            numbers = table.quantities(self.name, blanks=True)
            if self.axis.log and (bad := (numbers <= 0) & ~np.isin(numbers, self.placed)).any():
                row = int(bad.argmax())
                raise table.error(row, self.name, f"{numbers[row]:g} has no place on a log scale.")
            whole = self._is_whole
            return [
                None if math.isnan(x) else int(x) if whole and x.is_integer() else x
                for x in numbers.tolist()
            ]
        texts = [label(cell if cell is None else spelled(cell)) for cell in table.cells(self.name)]
        known: dict[str, Any] = {"": None}
        if self.conditional:
            known |= {
                t: None for t in texts if fold(t) in MISSING and not find(t, self.values or ())
            }
        for row, text in enumerate(texts):
            try:
                known[text] = known[text] if text in known else self.check(text)
            except InputError as error:
                raise table.error(row, self.name, str(error)) from error
        return [known[text] for text in texts]

    def _find_number(self, text: str) -> list[int]:
        """A spreadsheet saves the category "01" as 1, and 1.5 perhaps as "1,50"."""
        number = parse_number(text.replace(",", "."), ".")
        numbers = [parse_number(label(value), ".") for value in self.values or ()]
        return [i for i, other in enumerate(numbers) if number is not None and other == number]

    def _find_tuple(self, text: str) -> list[int]:
        """A person may type (64, 64) as "(64,64)" or "[64, 64]"."""
        if not self.literals or (wanted := parse_tuple(text)) is None:
            return []
        return [int(self._index[name]) for name, value in self.literals.items() if value == wanted]

    @cached_property
    def _index(self) -> dict[str, float]:
        return {label(value): float(index) for index, value in enumerate(self.values or ())}


def check_name(kind: str, name: Any) -> None:
    """Names and categories go into spreadsheets, and must come back as they went."""
    if not isinstance(name, str) or not label(name) or re.search(r"[\x00-\x1f\x7f]", name):
        raise InputError(f"{kind} must be text on one line, got {name!r}.")


def _literals(values: Sequence[Any]) -> dict[str, Any]:
    return {spelled(value): as_tuples(value) for value in values if is_literal(value)}


def _on_step(low: float, step: float, index: int) -> float:
    """`low + index * step` in decimal arithmetic, so that three steps of 0.1 are 0.3."""
    return float(Decimal(repr(low)) + index * Decimal(repr(step)))
