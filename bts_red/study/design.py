"""Everything that defines an experiment, apart from its results. It needs no torch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bts_red._checks import InputError, check_integer
from bts_red._words import counted
from bts_red.factors.formula import Formula, parse_formula
from bts_red.factors.space import Condition, Space
from bts_red.planning.budget import Budget, Remainder
from bts_red.study.options import Options
from bts_red.study.targets import Targets
from bts_red.tables.layout import free_name
from bts_red.tables.wells import Plate


class Control(NamedTuple):
    """`n` runs in every block. A factor that `values` leaves out follows the round."""

    values: Mapping[str, Any]
    n: int

    def condition(self, space: Space, held: Mapping[str, Any]) -> Condition:
        return space.settled(tuple(map({**held, **self.values}.get, space.names)))


@dataclass(frozen=True)
class Design:
    """An experiment's settings.

    Attributes:
        block: The column of the blocks within a round, which hold `block_size` runs each.
        crossed: The columns of further kinds of block, crossed with those and with rounds.
    """

    space: Space
    targets: Targets
    options: Options
    controls: Sequence[Control] = ()
    block: str | None = None
    block_size: int | None = None
    plate: Plate | None = None
    covariates: Sequence[str] = ()
    crossed: Sequence[str] = ()

    def __post_init__(self) -> None:
        if unknown := [name for name in self.options.per_round if name not in self.space.names]:
            raise InputError(f"`per_round` names {unknown[0]!r}, not one of {self.space.names}.")
        for name in self.options.per_round:
            if self.space.factors[self.space.names.index(name)].conditional:
                raise InputError(f"`per_round` names {name!r}, which does not apply to every run.")
        self.costs([])
        self.budget()

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> Design:
        """Read the settings in their stored form."""
        given, options = settings["controls"], Options.parse(settings["options"])
        if not (isinstance(given, list) and all(isinstance(row, Mapping) for row in given)):
            raise InputError(f"`controls` must be a list of conditions, got {given!r}.")
        candidates = settings["candidates"] and [tuple(row) for row in settings["candidates"]]
        space = Space(settings["factors"], settings["constraints"], candidates, given)
        targets = Targets.parse(
            *(
                settings[key]
                for key in ("response", "maximize", "objectives", "limits", "target", "out_of")
            )
        )
        controls = [_control(row, space, options.per_round) for row in given]
        size = settings["block_size"]
        size = None if size is None else check_integer("block_size", size)
        plate = None if settings["plate"] is None else Plate.parse(settings["plate"])
        if plate is not None:
            size = check_integer("block_size", size or plate.size, high=plate.size)
        design = cls(space, targets, options, controls, None, size, plate, settings["covariates"])
        return design.with_blocks(settings["block"])

    def with_blocks(self, names: str | Sequence[str] | None) -> Design:
        """With these columns of blocks: the `block`, and then those that are `crossed` with it."""
        names = [names] if isinstance(names, str) else names or ()
        return replace(self, block=names[0] if names else None, crossed=tuple(names[1:]))

    @property
    def blocks(self) -> list[str]:
        """The columns of all kinds of block."""
        return [] if self.block is None else [self.block, *self.crossed]

    @property
    def companions(self) -> list[str]:
        """The columns of numbers that come with each result, and are no responses."""
        out_of = self.targets.out_of
        return [*([out_of] if isinstance(out_of, str) else []), *self.covariates]

    @property
    def seat_columns(self) -> list[str]:
        """The columns that say where a run was."""
        return [*self.blocks, *["well"] * (self.plate is not None)]

    @cached_property
    def _cost(self) -> Formula | None:
        cost = self.options.cost
        return None if cost is None else parse_formula("cost", cost, self.space.factors)

    def costs(
        self, conditions: Sequence[Condition], numbers: np.ndarray | None = None
    ) -> np.ndarray:
        """Of one run at each, or at `numbers` near them. What does not apply counts as 0."""
        if self._cost is None:
            return np.ones(len(conditions))
        numbers = self.space.numbers(conditions) if numbers is None else numbers
        idle = [0.0 if factor.is_numeric else -1.0 for factor in self.space.factors]
        with np.errstate(all="ignore"):
            costs = self._cost(np.where(self.space.applies(numbers), numbers, idle))
        for row in np.flatnonzero(~(np.isfinite(costs) & (costs > 0))):
            raise InputError(
                f"`cost` must be positive, but {self.options.cost!r} is {costs[row]:g} at "
                f"{self.space.describe(conditions[row])}."
            )
        return np.asarray(costs)

    def budget(
        self, total: float | None = None, held: Mapping[str, Any] | None = None, blocks: int = 1
    ) -> tuple[Budget, int]:
        """What is left of a round's `total` after the controls, and its number of blocks.

        With a `cost`, that number follows from the plan, and `blocks` is a guess at it.
        """
        budget = self.options.allocator
        total = budget.budget if total is None else budget.checked(total)
        if self._cost is None:
            blocks = math.ceil(total / (self.block_size or total))
        prices = self.costs(
            [control.condition(self.space, held or {}) for control in self.controls]
        )
        cost = sum(
            blocks * c.n * price + budget.setup_cost for c, price in zip(self.controls, prices)
        )
        left = total - cost if self._cost else math.floor(total - cost + 1e-9)
        most = budget.max_conditions and budget.max_conditions - len(self.controls)
        if self.controls and left < budget.setup_cost + (1e-9 if self._cost else budget.n_min or 1):
            raise InputError(
                f"`controls` take {cost:g} of the `budget` of {total:g}, in "
                f"{counted(blocks, 'block')}, which leaves too little for one condition."
            )
        if most is not None and most < 1:
            raise InputError("`controls` take up all of `max_conditions`.")
        changes = {"budget": left, "max_conditions": most, "to_controls": cost}
        return Remainder(**vars(budget) | changes), blocks


def _control(row: Mapping[str, Any], space: Space, per_round: Sequence[str]) -> Control:
    count = free_name("n", space.names)
    past = {factor.name: factor.past for factor in space.factors if factor.past is not None}
    values = {name: value for name, value in past.items() if name not in per_round} | {
        factor.name: factor.check(row[factor.name])
        for factor in space.factors
        if factor.name in row and (factor.has_none or row[factor.name] is not None)
    }
    lacking = space.lacking(tuple(map(values.get, space.names)))
    if set(row) - {*space.names, count} or set(lacking) - set(per_round):
        raise InputError(
            f"Each of `controls` must give the factors {space.names}, and may give `{count}`; "
            f"got {dict(row)}."
        )
    return Control(values, check_integer(f"controls.{count}", row.get(count, 1)))
