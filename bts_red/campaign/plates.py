"""A reader's grids, laid onto the plates of a campaign's run sheets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from bts_red._words import counted, listed
from bts_red.campaign.journal import State
from bts_red.campaign.records import Record
from bts_red.tables.cells import find, label
from bts_red.tables.grids import Grid
from bts_red.tables.layout import free_name
from bts_red.tables.markers import parse_result
from bts_red.tables.plates import choose_reading, describe, joined, named_grids, read_onto
from bts_red.tables.sheet import TableError
from bts_red.tables.table import Table
from bts_red.tables.wells import parse_well, well_name

_FEWEST_ALIKE = 6  # distinct values, from which a match with a stored plate is no chance

Plates = Mapping[str, Sequence[Record]]


def planned_plates(state: State) -> dict[str, list[Record]]:
    plates: dict[str, list[Record]] = {}
    for record in state.current.values():
        if record.proposed and record.block and parse_well((record.extra or {}).get("well")):
            plates.setdefault(record.block, []).append(record)
    return plates


def open_plates(plates: Plates) -> list[str]:
    return [name for name, runs in plates.items() if any(r.status == "pending" for r in runs)]


def table_of_grids(
    state: State,
    grids: Sequence[Grid],
    response: Sequence[str],
    given: Sequence[str],
    chosen: Sequence[int],
    repeat: bool,
) -> Table:
    """A row for each run on the plates `given`, or else on the open ones, with its readings."""
    design, plates, source = state.design, planned_plates(state), grids[0].sheet.source
    if design.plate is None or not plates:
        raise TableError(
            f"{source} holds a plate's grid, but this campaign has no run sheet with wells. Give "
            'the map of the wells with --layout, or set plate = "8x12" before you ask for a round.'
        )
    beside = named_grids(grids, [*design.space.names, *design.companions])
    grids = [g for g in grids if not any(map(g.is_named, [*beside, "id"]))]
    if not grids:
        raise TableError(f"{source} has no grid of results.")
    readings = _readings(state, grids, response, chosen, len(given))
    for grid in (grid for own in readings.values() for grid in own):
        for place in (place for place in grid.cells if not design.plate.holds(place)):
            raise TableError(
                f"{grid.sheet.source}, row {grid.cells[place][1]}: well {well_name(place)} is "
                f"outside this campaign's plate of {design.plate}."
            )
    column, own = next(iter(readings.items()))
    names = _plates_for(own, plates, given, state.columns.index(column), repeat)
    runs = [record for name in names for record in plates[name]]
    sheet = Table(
        f"the run sheet of plate {', '.join(names)}",
        ["id", "plate", "well"],
        [[r.id, r.block, (r.extra or {})["well"]] for r in runs],
        [r.id for r in runs],
    )
    # The user's own names may be among those of that sheet, which are needed only for the join.
    keys = {f"\0{name}": own for name, own in (readings | beside).items()}
    table = read_onto(sheet, dict(list(keys.items())[: len(readings)]), names)
    table = joined(table, dict(list(keys.items())[len(readings) :]), names) if beside else table
    return _renamed(table, state)


def _renamed(table: Table, state: State) -> Table:
    named = [*state.design.space.names, *state.columns, *state.design.companions]
    header = [free_name("id", named), "", "", *(name[1:] for name in table.header[3:])]
    for origin in table.numbers:
        origin.cells = {name.lstrip("\0"): place for name, place in origin.cells.items()}
    return replace(table, header=header)


def _readings(
    state: State, grids: Sequence[Grid], response: Sequence[str], chosen: Sequence[int], count: int
) -> dict[str, list[Grid]]:
    """`response` may name one of the campaign's columns, one of the file's readings, or both."""
    columns, source = state.design.targets.columns, grids[0].sheet.source
    if not (response or chosen) and (named := named_grids(grids, columns)):
        return named
    ours = [columns[hits[0]] for name in response if (hits := find(name, columns))]
    theirs = [grid for grid in grids if any(map(grid.is_named, response))]
    if len(ours or columns) > 1:
        raise TableError(f"Say which of {columns} the grid in {source} holds, with --response.")
    if response and not (ours or theirs):
        raise TableError(
            f"--response {response[0]!r} is neither one of {columns} nor a grid of {source}, "
            f"which has {describe(grids)}."
        )
    return {
        (ours or columns)[0]: choose_reading(grids if chosen else theirs or grids, chosen, count)
    }


def _plates_for(
    grids: Sequence[Grid], plates: Plates, given: Sequence[str], column: int, repeat: bool
) -> list[str]:
    source, names = grids[0].sheet.source, [label(name) for name in given]
    for name in (name for name in names if name not in plates or names.count(name) > 1):
        raise TableError(
            f"--plate must name each plate once, got {name}. The run sheets have the plates "
            f"{listed(list(plates), 20, ', ')}."
        )
    waiting = [name for name in open_plates(plates) if _awaits(plates[name], column)]
    told = [next((n for n in plates if _holds(plates[n], grid, column)), None) for grid in grids]
    if not names:
        unseen = [name for name in waiting if name not in told]
        if told.count(None) not in (0, len(unseen)):
            raise TableError(
                f"{source} has {counted(len(grids), 'grid')} ({describe(grids)}), and the plates "
                f"that await results are {listed(waiting, 20, ', ') or 'none'}. Give --plate N "
                "for each grid, as in --plate 1,2."
            )
        names = [name or unseen.pop(0) for name in told]
        titled = [str(grid.plate) for grid in grids]
        names = titled if sorted(titled) == sorted(names) and not any(told) else names
    if len(names) != len(grids) or len(set(names)) < len(names):
        raise TableError(
            f"{source} has {counted(len(grids), 'grid')} ({describe(grids)}) for plate "
            f"{', '.join(dict.fromkeys(names))}. Which to read? Give --grid N, or else "
            "--plate N for each grid."
        )
    for grid, name, earlier in zip(grids, names, told):
        if earlier not in (None, name) and not repeat:
            raise TableError(
                f"{source}: the grid {grid} has the values that were told for plate {earlier}. If "
                f"plate {name} really gave them too, add --repeat."
            )
    return names


def _awaits(runs: Sequence[Record], column: int) -> bool:
    return any(
        r.status == "pending" and (r.response or [None] * (column + 1))[column] is None
        for r in runs
    )


def _holds(runs: Sequence[Record], grid: Grid, column: int) -> bool:
    """Whether the `grid` is, but for a few corrections, what was told for these runs."""
    stored = {
        parse_well((r.extra or {})["well"]): r.response[column]
        for r in runs
        if r.response and r.response[column] is not None
    }
    read = {place: parse_result(label(cell)) for place, (cell, _) in grid.cells.items()}
    same = [value for place, value in stored.items() if place and read.get(place) == value]
    enough = len(set(same)) >= _FEWEST_ALIKE and len(same) > 0.75 * len(stored)
    return enough or (len(same) == len(stored) >= _FEWEST_ALIKE and len(set(same)) > 1)
