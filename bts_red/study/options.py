"""The settings of the method. They need no torch."""

from __future__ import annotations

import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from bts_red._checks import InputError, check_integer, check_number, check_option
from bts_red._names import FAMILIES, INITIAL_DESIGNS, KERNELS, NOISE_MODELS, SEARCHES
from bts_red.planning.budget import CALLABLES, Budget


@dataclass(frozen=True)
class Options:
    """Every setting of the method, as plain values that JSON can hold."""

    allocator: Budget
    omega: float = 1.0
    beta: float = 1.0
    kernel: str = "se"
    noise_model: str = "log"
    initial_design: str = INITIAL_DESIGNS[0]
    seed: int = 0
    robust: bool = True
    probability: float = 0.95
    per_round: Sequence[str] = ()
    family: str | Mapping[str, str] = "auto"
    cost: str | None = None
    search: str = "auto"

    def __post_init__(self) -> None:
        if self.seed is None:  # drawn once, so that it can be stored
            object.__setattr__(self, "seed", secrets.randbits(32))
        names = [self.per_round] if isinstance(self.per_round, str) else self.per_round
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise InputError(f"`per_round` must list names of factors, got {self.per_round!r}.")
        for name, value in (
            ("omega", check_number("omega", self.omega, high=1.0)),
            ("beta", check_number("beta", self.beta)),
            ("probability", check_number("probability", self.probability, high=0.999, above=True)),
            ("per_round", list(names)),
            ("seed", check_integer("seed", self.seed, 0)),
        ):
            object.__setattr__(self, name, value)
        check_option("robust", self.robust, (True, False))
        if isinstance(self.family, Mapping):
            object.__setattr__(self, "family", dict(self.family))
            for name, family in self.family.items():
                check_option(f"family.{name}", family, FAMILIES)
        else:
            check_option("family", self.family, FAMILIES)
        check_option("kernel", self.kernel, KERNELS)
        check_option("noise_model", self.noise_model, NOISE_MODELS)
        check_option("initial_design", self.initial_design, INITIAL_DESIGNS)
        check_option("search", self.search, SEARCHES)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Read one flat mapping of these fields and the allocator's."""
        limits = [field.name for field in fields(Budget) if field.name not in CALLABLES]
        own = [field.name for field in fields(cls)][1:]
        if unknown := sorted(set(given) - {*limits, *own}):
            raise InputError(f"Unknown option {unknown[0]!r}; the options are {limits + own}.")
        # A round puts the function of its `cost` in the place of this one.
        unpriced = None if given.get("cost") is None else _unpriced
        allocator = Budget(
            **{name: given[name] for name in limits if name in given}, cost_fn=unpriced
        )
        return cls(allocator, **{name: given[name] for name in own if name in given})

    def family_of(self, response: str) -> str:
        return self.family if isinstance(self.family, str) else self.family.get(response, "auto")

    def check_families(self, responses: Collection[str]) -> None:
        named = () if isinstance(self.family, str) else self.family
        if unknown := [name for name in named if name not in responses]:
            raise InputError(f"`family` names {unknown[0]!r}, not one of {list(responses)}.")

    def flat(self) -> dict[str, Any]:
        """The inverse of `parse`, with defaults spelled out so that stored settings never drift."""
        values = asdict(self)
        for name in CALLABLES:
            del values["allocator"][name]
        return {**values.pop("allocator"), **values}


def _unpriced(X: Any) -> Any:
    raise AssertionError("The cost needs its space.")
