"""Factors, with the constraints and candidates that limit their combinations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bts_red._checks import InputError, check_number
from bts_red._names import MAX_DIMENSIONS
from bts_red.factors.factor import Factor

Condition = tuple[Any, ...]  # one value for each factor, in the user's terms


class Space:
    """Factors with linear constraints on their values, perhaps limited to a list of candidates.

    A constraint is `{"weights": {name: weight}}` with one or more of `min`, `max` and `equals`.
    """

    def __init__(
        self,
        factors: Mapping[str, Mapping[str, Any]],
        constraints: Sequence[Mapping[str, Any]] = (),
        candidates: Sequence[Condition] | None = None,
    ) -> None:
        if not isinstance(factors, Mapping) or not factors:
            raise InputError(f"`factors` must map names to their settings, got {factors!r}.")
        self.factors = [Factor.parse(name, spec) for name, spec in factors.items()]
        self.names = list(factors)
        self.axes = [factor.axis for factor in self.factors]
        self.constraints, self.candidates = list(constraints), candidates
        self.inequalities, self.equalities = self._parse_constraints()
        self.dim = sum(axis.width for axis in self.axes)
        if self.dim > MAX_DIMENSIONS:
            raise InputError(
                f"`factors` count as {self.dim:,} inputs, one for each category, past the limit "
                f"of {MAX_DIMENSIONS}. Leave out columns that only name a condition."
            )

    def frame(self, conditions: Sequence[Condition]) -> pd.DataFrame:
        return pd.DataFrame(list(conditions), columns=self.names)

    def numbers(self, conditions: Sequence[Condition]) -> np.ndarray:
        """The place of each value on its factor's axis: `n x k`."""
        rows = {c: [f.number(v) for f, v in zip(self.factors, c)] for c in set(conditions)}
        return np.array([rows[c] for c in conditions], dtype=float).reshape(-1, len(self.names))

    def positions(self, conditions: Sequence[Condition]) -> np.ndarray:
        """The same as shares of each range, with distinct categories at least 1 apart."""
        columns = self.numbers(conditions).T
        return np.column_stack([axis.share(values) for axis, values in zip(self.axes, columns)])

    def _parse_constraints(self) -> tuple[list[Any], list[Any]]:
        """The inequalities and the equalities, in BoTorch's format."""
        numeric = [factor.name for factor in self.factors if factor.is_numeric]
        inequalities: list[Any] = []
        equalities: list[Any] = []
        for given in self.constraints:
            weights = given.get("weights") if isinstance(given, Mapping) else None
            if not (
                isinstance(weights, Mapping)
                and set() < set(weights) <= set(numeric)
                and {"weights"} < set(given) <= {"weights", "min", "max", "equals"}
            ):
                raise InputError(
                    f"`constraints` must each have `weights` on some of {numeric}, and `min`, "
                    f"`max` or `equals`, got {given!r}."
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
