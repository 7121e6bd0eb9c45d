"""Everything that defines an experiment, apart from its results. It needs no torch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bts_red._checks import InputError, check_integer
from bts_red._words import counted
from bts_red.factors.space import Condition, Space
from bts_red.planning.budget import MAX_BUDGET, Budget
from bts_red.study.options import Options
from bts_red.study.targets import Targets
from bts_red.tables.layout import free_name
from bts_red.tables.wells import Plate


class Control(NamedTuple):
    """`n` runs in every block. A factor that `values` leaves out follows the round."""

    values: Mapping[str, Any]
    n: int

    def condition(self, space: Space, held: Mapping[str, Any]) -> Condition:
        return tuple({**held, **self.values}[name] for name in space.names)


@dataclass(frozen=True)
class Design:
    """`block` names the column of the blocks within a round, which hold `block_size` runs each."""

    space: Space
    targets: Targets
    options: Options
    controls: Sequence[Control] = ()
    block: str | None = None
    block_size: int | None = None
    plate: Plate | None = None
    covariates: Sequence[str] = ()

    def __post_init__(self) -> None:
        if unknown := [name for name in self.options.per_round if name not in self.space.names]:
            raise InputError(f"`per_round` names {unknown[0]!r}, not one of {self.space.names}.")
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
        return cls(
            space,
            targets,
            options,
            controls,
            settings["block"],
            size,
            plate,
            settings["covariates"],
        )

    @property
    def companions(self) -> list[str]:
        """The columns of numbers that come with each result, and are no responses."""
        out_of = self.targets.out_of
        return [*([out_of] if isinstance(out_of, str) else []), *self.covariates]

    @property
    def seat_columns(self) -> list[str]:
        """The columns that say where a run was."""
        return [*filter(None, [self.block]), *["well"] * (self.plate is not None)]

    def budget(self, total: int | None = None) -> tuple[Budget, int]:
        """What is left of a round's `total` after the controls, and its number of blocks."""
        budget = self.options.allocator
        total = budget.budget if total is None else check_integer("budget", total, high=MAX_BUDGET)
        blocks = math.ceil(total / (self.block_size or total))
        cost = sum(blocks * control.n + budget.setup_cost for control in self.controls)
        left = math.floor(total - cost + 1e-9)
        most = budget.max_conditions and budget.max_conditions - len(self.controls)
        if self.controls and left < (budget.n_min or 1) + budget.setup_cost:
            raise InputError(
                f"`controls` take {cost:g} of the `budget` of {total}, in "
                f"{counted(blocks, 'block')}, which leaves too little for one condition."
            )
        if most is not None and most < 1:
            raise InputError("`controls` take up all of `max_conditions`.")
        return replace(budget, budget=left, max_conditions=most), blocks


def _control(row: Mapping[str, Any], space: Space, per_round: Sequence[str]) -> Control:
    count = free_name("n", space.names)
    past = {factor.name: factor.past for factor in space.factors if factor.past is not None}
    values = {name: value for name, value in past.items() if name not in per_round} | {
        factor.name: factor.check(row[factor.name])
        for factor in space.factors
        if factor.name in row
    }
    if set(row) - {*space.names, count} or set(space.names) - {*values, *per_round}:
        raise InputError(
            f"Each of `controls` must give the factors {space.names}, and may give `{count}`; "
            f"got {dict(row)}."
        )
    return Control(values, check_integer(f"controls.{count}", row.get(count, 1)))
