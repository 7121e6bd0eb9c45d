"""Named conditions as model inputs on a device, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bts_red._device import check_device
from bts_red._random import Stream
from bts_red.domains.axes import decode, encode
from bts_red.domains.choices import Choices
from bts_red.domains.constraints import Constraints
from bts_red.domains.domain import Domain
from bts_red.domains.mixed import mixed_domain
from bts_red.factors.space import Condition, Space


class Encoding:
    """A space's conditions as points of the unit cube."""

    def __init__(self, space: Space, device: str | torch.device = "cpu") -> None:
        self.space, self.device = space, check_device(device)
        parsed = Constraints.parse(len(space.names), None, space.inequalities, space.equalities)
        self._constraints = replace(parsed, wording=f"`constraints` {space.constraints}")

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
        held = {self.space.names.index(name): value for name, value in (fixed or {}).items()}
        numbers = {j: self.space.factors[j].number(value) for j, value in held.items()}
        constraints = replace(self._constraints, fixed=numbers)
        if self.space.candidates is None:
            return mixed_domain(self.space.axes, constraints, self.device)
        allowed = constraints.hold(self._numbers(self.space.candidates))
        if not allowed.any():
            raise constraints.infeasible("the candidates")
        return Choices(self._encoded_candidates[allowed])

    def allows(self, conditions: Sequence[Condition]) -> Tensor:
        """Which conditions are within the ranges and constraints, be they on a step or not."""
        numbers = self._numbers(conditions)
        X = encode(self.space.axes, numbers)
        if self.space.candidates is not None:
            return self.domain().contains(X)
        return ((X >= -1e-9) & (X <= 1 + 1e-9)).all(1) & self._constraints.hold(numbers)

    @cached_property
    def _encoded_candidates(self) -> Tensor:
        return self.encode(self.space.candidates or ())

    def _numbers(self, conditions: Sequence[Condition]) -> Tensor:
        return torch.from_numpy(self.space.numbers(conditions)).to(self.device)
