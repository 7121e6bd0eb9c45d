"""The encoding of named conditions as model inputs. Campaigns and the Ax node share it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bts_red._checks import InputError, check_number
from bts_red.campaign.factors import Factor
from bts_red.models.replicate_gp import MAX_DIMENSIONS
from bts_red.sampling.choices import Choices
from bts_red.sampling.constraints import Constraints
from bts_red.sampling.domain import Domain
from bts_red.sampling.mixed import decode, encode, mixed_domain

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
        device: str | torch.device = "cpu",
    ) -> None:
        if not isinstance(factors, Mapping) or not factors:
            raise InputError(f"`factors` must map names to their settings, got {factors!r}.")
        self.factors = [Factor.parse(name, spec) for name, spec in factors.items()]
        self.names, self.device = list(factors), check_device(device)
        self._axes = [factor.axis for factor in self.factors]
        self._constraints = self._parse_constraints(constraints)
        self._candidates = candidates
        self.dim = sum(axis.width for axis in self._axes)
        if self.dim > MAX_DIMENSIONS:
            raise InputError(
                f"`factors` count as {self.dim:,} inputs, one for each category, past the limit "
                f"of {MAX_DIMENSIONS}. Leave out columns that only name a condition."
            )

    @property
    def bounds(self) -> Tensor:
        return torch.tensor([[0.0] * self.dim, [1.0] * self.dim], dtype=torch.float64).to(
            self.device
        )

    def frame(self, conditions: Sequence[Condition]) -> pd.DataFrame:
        return pd.DataFrame(list(conditions), columns=self.names)

    def encode(self, conditions: Sequence[Condition]) -> Tensor:
        """The `n x d` model inputs."""
        return encode(self._axes, self._numbers(conditions))

    def decode(self, X: Tensor) -> list[Condition]:
        """The conditions at members of the domain."""
        if self._candidates is not None:
            rows = [(self._encoded_candidates - X[i]).abs().sum(1).argmin() for i in range(len(X))]
            return [tuple(self._candidates[int(row)]) for row in rows]
        # Dropping digits could carry a value across a constraint.
        exact = self._constraints.involved
        return [
            tuple(factor.value(*pair) for factor, *pair in zip(self.factors, numbers, exact))
            for numbers in decode(self._axes, X).tolist()
        ]

    def domain(self, fixed: Mapping[str, Any] | None = None) -> Domain:
        """Where to search, with the `fixed` factors held."""
        held = {self.names.index(name): value for name, value in (fixed or {}).items()}
        numbers = {j: self.factors[j].number(value) for j, value in held.items()}
        constraints = replace(self._constraints, fixed=numbers)
        if self._candidates is None:
            return mixed_domain(self._axes, constraints, self.device)
        allowed = constraints.hold(self._numbers(self._candidates))
        if not allowed.any():
            raise constraints.infeasible("the candidates")
        return Choices(self._encoded_candidates[allowed])

    def allows(self, conditions: Sequence[Condition]) -> Tensor:
        """Which conditions are within the ranges and constraints, be they on a step or not."""
        numbers = self._numbers(conditions)
        X = encode(self._axes, numbers)
        if self._candidates is not None:
            return self.domain().contains(X)
        return ((X >= -1e-9) & (X <= 1 + 1e-9)).all(1) & self._constraints.hold(numbers)

    @cached_property
    def _encoded_candidates(self) -> Tensor:
        return self.encode(self._candidates or ())

    def _numbers(self, conditions: Sequence[Condition]) -> Tensor:
        rows = {c: [f.number(v) for f, v in zip(self.factors, c)] for c in set(conditions)}
        numbers = np.array([rows[c] for c in conditions], dtype=float).reshape(-1, len(self.names))
        return torch.from_numpy(numbers).to(self.device)

    def _parse_constraints(self, constraints: Sequence[Mapping[str, Any]]) -> Constraints:
        numeric = [factor.name for factor in self.factors if factor.is_numeric]
        inequalities: list[Any] = []
        equalities: list[Any] = []
        for given in constraints:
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
        parsed = Constraints.parse(len(self.names), None, inequalities, equalities)
        return replace(parsed, wording=f"`constraints` {list(constraints)}")


def check_device(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros((), dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:150]
        raise InputError(
            f"`device` must be one that torch can use, got {device!r}: {reason}"
        ) from error
