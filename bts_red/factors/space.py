"""Factors, with the constraints and candidates that limit their combinations."""

import math
import operator
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bts_red._checks import InputError
from bts_red._names import MAX_DIMENSIONS
from bts_red._words import show
from bts_red.factors.conditional import parse_parents
from bts_red.factors.factor import Factor
from bts_red.factors.literals import NONE, spelled
from bts_red.factors.rules import Rules
from bts_red.tables.cells import find

Condition = tuple[Any, ...]  # one value for each factor, in the user's terms, or None


class Space:
    """Factors with `Rules` on their values, perhaps limited to a list of candidates.

    `controls` hold values that must be known but are not on offer.
    """

    def __init__(
        self,
        factors: Mapping[str, Mapping[str, Any]],
        constraints: Sequence[Mapping[str, Any] | str] = (),
        candidates: Sequence[Condition] | None = None,
        controls: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        if not isinstance(factors, Mapping) or not factors:
            raise InputError(f"`factors` must map names to their settings, got {factors!r}.")
        self.factors = [
            Factor.parse(name, spec, [c[name] for c in controls if c.get(name) is not None])
            for name, spec in factors.items()
        ]
        self.names = list(factors)
        self.axes = [factor.axis for factor in self.factors]
        self.constraints, self.candidates = list(constraints), candidates
        self.parents = parse_parents(factors, self.factors)
        self.rules = Rules(constraints, self.factors, self.parents)
        if candidates is not None and self.parents:
            self.candidates = list(dict.fromkeys(map(self._checked, candidates)))
        self.dim = sum(axis.width for axis in self.axes)
        if self.dim > MAX_DIMENSIONS:
            raise InputError(
                f"`factors` count as {self.dim:,} inputs, with a column for each category, past "
                f"the limit of {MAX_DIMENSIONS}. Leave out columns that only name a condition."
            )

    def frame(self, conditions: Sequence[Condition]) -> pd.DataFrame:
        """A row for each condition, with the categories as the user gave them."""
        frame = pd.DataFrame(list(conditions), columns=self.names)
        for j, factor in enumerate(self.factors):
            if factor.literals:
                frame[factor.name] = self.column(j, [condition[j] for condition in conditions])
        return frame

    def column(self, j: int, values: list[Any]) -> list[Any] | pd.Series:
        """Values of factor `j` for a frame. Where None may be a category, a blank is NaN."""
        if not (factor := self.factors[j]).literals:
            return values
        cells = [math.nan if value is None else factor.as_given(value) for value in values]
        return pd.Series(cells, dtype=object)

    def spelled_out(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A `frame` with text for the categories that are None or a tuple, as a file has them."""
        frame = frame.copy()
        for factor in (factor for factor in self.factors if factor.literals):
            for name in (factor.name, f"proposed {factor.name}"):
                for place in find(name, frame.columns):
                    cells = [
                        cell if cell is None and not factor.has_none else spelled(cell)
                        for cell in frame.iloc[:, place]
                    ]
                    frame.isetitem(place, pd.Series(cells, frame.index, dtype=object).array)
        return frame

    def arguments(self, condition: Condition) -> dict[str, Any]:
        """What the user's function gets: the factors that apply, with their values as given."""
        pairs = zip(self.factors, self.settled(condition))
        return {factor.name: factor.as_given(value) for factor, value in pairs if value is not None}

    def with_none(self, condition: Condition, names: Collection[str]) -> Condition:
        """Settle what None and a blank mean, in those of `names` that have None as a category.

        pandas turns one into the other, so both are that category where the factor applies, and
        no value where it does not.
        """
        values = list(condition)
        roots = [j for j in range(len(values)) if j not in self.parents]
        for j in (*roots, *self.parents):
            if self.factors[j].has_none and self.names[j] in names and values[j] in (None, NONE):
                values[j] = NONE if self._has_parents(j, self._applying(list(values))) else None
        return tuple(values)

    def hold(self, fixed: Mapping[str, Any] | None) -> dict[str, Any]:
        """Factors to hold, checked and in their own spelling. A value may be off the steps."""
        if not isinstance(fixed or {}, Mapping):
            raise InputError(f"`fixed` must map factors to values, got {fixed!r}.")
        held = {}
        for name, given in (fixed or {}).items():
            if len(hits := find(name, self.names)) != 1:
                raise InputError(f"`fixed` names {name!r}, which is not one of {self.names}.")
            factor = self.factors[hits[0]]
            held[factor.name] = value = factor.check(given)
            if not factor.axis.low <= factor.number(value) <= factor.axis.high:
                raise InputError(
                    f"`fixed` has {name} = {given}, which is not on offer. Amend the factor first."
                )
        return held

    def describe(self, condition: Condition) -> str:
        pairs = zip(self.names, condition)
        return ", ".join(f"{name} = {show(value)}" for name, value in pairs if value is not None)

    def numbers(self, conditions: Sequence[Condition]) -> np.ndarray:
        """The place of each value on its factor's axis: `n x k`."""
        rows = {c: [f.number(v) for f, v in zip(self.factors, c)] for c in set(conditions)}
        return np.array([rows[c] for c in conditions], dtype=float).reshape(-1, len(self.names))

    def positions(self, conditions: Sequence[Condition]) -> np.ndarray:
        """The same as shares of each range, with distinct categories at least 1 apart."""
        columns = self.numbers(list(map(self.settled, conditions))).T
        return np.column_stack([axis.share(values) for axis, values in zip(self.axes, columns)])

    def applies(self, numbers: Any, library: ModuleType = np) -> Any:
        """Which factors apply at `... x k` numbers."""
        columns = [library.ones_like(numbers[..., 0]) > 0] * len(self.factors)
        for child, parents in self.parents.items():
            for j, spans in parents.items():
                within = [
                    (low <= numbers[..., j]) & (numbers[..., j] < high) for low, high in spans
                ]
                columns[child] = columns[child] & columns[j] & reduce(operator.or_, within)
        return library.stack(columns, -1)

    def settled(self, condition: Condition) -> Condition:
        """With `past` for each factor that was not told, and None for one that does not apply."""
        return self._applying([f.past if v is None else v for f, v in zip(self.factors, condition)])

    def lacking(self, condition: Condition) -> list[str]:
        """The factors that apply and have no value."""
        values = self._applying(list(condition))
        return [
            name
            for j, name in enumerate(self.names)
            if values[j] is None and self._has_parents(j, values)
        ]

    def holding(self, condition: Condition, held: Mapping[str, Any]) -> Condition:
        return self.settled(tuple(held.get(name, v) for name, v in zip(self.names, condition)))

    def keeps_rules(self, numbers: np.ndarray) -> np.ndarray:
        """Which of `n x k` numbers meet the constraints that are not linear."""
        if not self.rules.curved:
            return np.ones(len(numbers), dtype=bool)
        return np.asarray((self.rules.slack(numbers, self.applies(numbers)) >= 0).all(-1))

    def _applying(self, values: list[Any]) -> Condition:
        for child in self.parents:
            values[child] = values[child] if self._has_parents(child, values) else None
        return tuple(values)

    def _has_parents(self, child: int, values: Sequence[Any]) -> bool:
        return all(
            values[j] is not None
            and any(low <= self.factors[j].number(values[j]) < high for low, high in spans)
            for j, spans in self.parents.get(child, {}).items()
        )

    def _checked(self, candidate: Condition) -> Condition:
        candidate = self.with_none(candidate, self.names)
        for name in self.lacking(self.settled(candidate)):
            raise InputError(
                f"`candidates` has no {name} for {self.describe(candidate)}, where it applies."
            )
        return self.settled(candidate)
