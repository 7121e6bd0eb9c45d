"""Named conditions as model inputs on a device, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bts_red._device import check_device
from bts_red._random import Stream
from bts_red.domains.axes import decode, encode
from bts_red.domains.choices import Choices
from bts_red.domains.constraints import Constraints
from bts_red.domains.domain import Domain
from bts_red.domains.product import product_domain
from bts_red.factors.space import Condition, Space


class Encoding:
    """A space's conditions as points of the unit cube."""

    def __init__(self, space: Space, device: str | torch.device = "cpu") -> None:
        self.space, self.device = space, check_device(device)
        parsed = Constraints.parse(len(space.names), None, space.inequalities, space.equalities)
        self._constraints = replace(
            parsed, wording=f"`constraints` {space.constraints}", sparse=tuple(space.sparse)
        )

    def check_feasible(self, seed: int) -> None:
        """Raise if no condition meets the constraints."""
        self.domain().sample(1024, Stream(seed, 0, self.device))

    @property
    def bounds(self) -> Tensor:
        return torch.tensor(
            [[0.0] * self.space.dim, [1.0] * self.space.dim], dtype=torch.float64
        ).to(self.device)

    def encode(self, conditions: Sequence[Condition]) -> Tensor:
        """The `n x d` model inputs."""
        return encode(self.space.axes, self._numbers(conditions))

    def decode(self, X: Tensor) -> list[Condition]:
        """The conditions at members of the domain."""
        if self.space.candidates is not None:
            rows = [(self._encoded_candidates - X[i]).abs().sum(1).argmin() for i in range(len(X))]
            return [tuple(self.space.candidates[int(row)]) for row in rows]
        # Dropping digits could carry a value across a constraint.
        exact = self._constraints.involved
        return [
            tuple(factor.value(*pair) for factor, *pair in zip(self.space.factors, numbers, exact))
            for numbers in decode(self.space.axes, X).tolist()
        ]

    def domain(self, fixed: Mapping[str, Any] | None = None) -> Domain:
        """Where to search, with the `fixed` factors held."""
        constraints = self._holding(fixed)
        if self.space.candidates is None:
            return product_domain(self.space.axes, constraints, self.device)
        allowed = constraints.hold(self._numbers(self.space.candidates))
        if not allowed.any():
            raise constraints.infeasible("the candidates")
        return Choices(self._encoded_candidates[allowed])

    def allows(
        self, conditions: Sequence[Condition], fixed: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """Which conditions are within the ranges and constraints, be they on a step or not."""
        numbers, space = self._numbers(conditions), self.space
        if space.candidates is not None:
            return self.domain(fixed).contains(encode(space.axes, numbers)).cpu().numpy()
        positions = space.positions(conditions)
        ends = [
            axis.high if axis.categorical else float(axis.high > axis.low) for axis in space.axes
        ]
        inside = ((positions >= -1e-9) & (positions <= np.array(ends) + 1e-9)).all(1)
        return inside & self._holding(fixed).hold(numbers).cpu().numpy()

    @property
    def ties(self) -> np.ndarray | None:
        """For each input, which lengthscale it has, if some share one."""
        if not any(axis.is_coded for axis in self.space.axes):
            return None
        new = [
            place == 0 or not axis.is_coded
            for axis in self.space.axes
            for place in range(axis.width)
        ]
        return np.cumsum(new) - 1

    def _holding(self, fixed: Mapping[str, Any] | None) -> Constraints:
        held = {self.space.names.index(name): value for name, value in (fixed or {}).items()}
        numbers = {j: self.space.factors[j].number(value) for j, value in held.items()}
        wording = self._constraints.wording
        if fixed:
            wording = (
                f"{wording} with {dict(fixed)}" if self.space.constraints else str(dict(fixed))
            )
        return replace(self._constraints, fixed=numbers, wording=wording)

    @cached_property
    def _encoded_candidates(self) -> Tensor:
        return self.encode(self.space.candidates or ())

    def _numbers(self, conditions: Sequence[Condition]) -> Tensor:
        return torch.from_numpy(self.space.numbers(conditions)).to(self.device)
