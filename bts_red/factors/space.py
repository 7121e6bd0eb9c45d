"""Factors, with the constraints and candidates that limit their combinations."""

from collections.abc import Mapping, Sequence
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd

from bts_red._checks import InputError, check_integer, check_number
from bts_red._names import MAX_DIMENSIONS
from bts_red._words import show
from bts_red.factors.factor import Factor
from bts_red.tables.cells import find

Condition = tuple[Any, ...]  # one value for each factor, in the user's terms


class Space:
    """Factors with linear constraints on their values, perhaps limited to a list of candidates.

    A constraint is `{"weights": {name: weight}}` with one or more of `min`, `max` and `equals`,
    or `{"at_most": k, "of": names}`. `controls` hold values that must be known but are not on
    offer.
    """

    def __init__(
        self,
        factors: Mapping[str, Mapping[str, Any]],
        constraints: Sequence[Mapping[str, Any]] = (),
        candidates: Sequence[Condition] | None = None,
        controls: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        if not isinstance(factors, Mapping) or not factors:
            raise InputError(f"`factors` must map names to their settings, got {factors!r}.")
        self.factors = [
            Factor.parse(name, spec, [c[name] for c in controls if name in c])
            for name, spec in factors.items()
        ]
        self.names = list(factors)
        self.axes = [factor.axis for factor in self.factors]
        self.constraints, self.candidates = list(constraints), candidates
        self.sparse = [self._parse_sparse(c) for c in constraints if _is_sparse(c)]
        self.inequalities, self.equalities = self._parse_constraints()
        self.dim = sum(axis.width for axis in self.axes)
        if self.dim > MAX_DIMENSIONS:
            raise InputError(
                f"`factors` count as {self.dim:,} inputs, with a column for each category, past "
                f"the limit of {MAX_DIMENSIONS}. Leave out columns that only name a condition."
            )

    def frame(self, conditions: Sequence[Condition]) -> pd.DataFrame:
        return pd.DataFrame(list(conditions), columns=self.names)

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
        return ", ".join(f"{name} = {show(value)}" for name, value in zip(self.names, condition))

    def numbers(self, conditions: Sequence[Condition]) -> np.ndarray:
        """The place of each value on its factor's axis: `n x k`."""
        rows = {c: [f.number(v) for f, v in zip(self.factors, c)] for c in set(conditions)}
        return np.array([rows[c] for c in conditions], dtype=float).reshape(-1, len(self.names))

    def positions(self, conditions: Sequence[Condition]) -> np.ndarray:
        """The same as shares of each range, with distinct categories at least 1 apart."""
        columns = self.numbers(conditions).T
        return np.column_stack([axis.share(values) for axis, values in zip(self.axes, columns)])

    def _parse_sparse(self, given: Mapping[str, Any]) -> tuple[tuple[int, ...], int]:
        """The factors of which only some may be other than zero, and how many."""
        able = [f.name for f in self.factors if f.is_numeric and f.axis.low == 0]
        names = given.get("of")
        if set(given) != {"at_most", "of"} or not (
            isinstance(names, list | tuple) and names and all(name in able for name in names)
        ):
            raise InputError(
                f"`constraints` with `at_most` need `of`, a list of factors whose range starts at "
                f"0, here {able}; got {given!r}."
            )
        columns = tuple(sorted({self.names.index(name) for name in names}))
        return columns, check_integer("at_most", given["at_most"])

    def _parse_constraints(self) -> tuple[list[Any], list[Any]]:
        """The inequalities and the equalities, in BoTorch's format."""
        numeric = [factor.name for factor in self.factors if factor.is_numeric]
        inequalities: list[Any] = []
        equalities: list[Any] = []
        for given in filterfalse(_is_sparse, self.constraints):
            weights = given.get("weights") if isinstance(given, Mapping) else None
            if not (
                isinstance(weights, Mapping)
                and set() < set(weights) <= set(numeric)
                and {"weights"} < set(given) <= {"weights", "min", "max", "equals"}
            ):
                raise InputError(
                    f"`constraints` must each have `weights` on some of {numeric}, and `min`, "
                    f"`max` or `equals`; or else `at_most` and `of`; got {given!r}."
                )
            columns = [self.names.index(name) for name in weights]
            row = np.array([check_number(f"weights.{k}", w, -np.inf) for k, w in weights.items()])
            for key, sign, kept in (
                ("min", 1, inequalities),
                ("max", -1, inequalities),
                ("equals", 1, equalities),
            ):
                if key in given:
                    kept.append(
                        (columns, sign * row, sign * check_number(key, given[key], -np.inf))
                    )
        return inequalities, equalities


def _is_sparse(constraint: Any) -> bool:
    return isinstance(constraint, Mapping) and "at_most" in constraint
