"""From a file of results, be it a table or a reader's grids, to a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bts_red.tables.grids import Grid, read_grids
from bts_red.tables.markers import check_read_as
from bts_red.tables.plates import (
    choose_reading,
    describe,
    map_of,
    named_grids,
    on_plates,
    plate_titles,
    read_layout,
)
from bts_red.tables.reading import read_table, selected
from bts_red.tables.sheet import TableError
from bts_red.tables.table import Table


def open_results(
    file: Path,
    names: Sequence[str],
    values: Sequence[str],
    of_grids: Callable[[list[Grid]], Table],
    *,
    optional: Sequence[str] = (),
    letters: Sequence[str] = (),
    must_be_grids: bool = False,
    **reading: Any,
) -> Table:
    """The table that has the columns `names` and `values` or, failing that, one made `of_grids`."""
    reading["read_as"], table, problem = check_read_as(reading["read_as"]), None, None
    if not must_be_grids:
        try:
            table = read_table(file, names, values, optional=optional, letters=letters, **reading)
        except TableError as error:
            problem = error
    # A grid's header holds one name at most, in its corner.
    if table is not None and sum(map(table.has, {*names, *values, *optional, "well"})) > 1:
        return table
    grids = read_grids(file, reading["sheet"], reading["encoding"])
    if grids and not (problem and _is_wide_table(grids, names, values)):
        own = {key: reading[key] for key in ("missing", "decimal", "read_as")}
        return selected(replace(of_grids(grids), **own), reading["where"])
    if table is not None:
        return table
    raise problem or TableError(
        f"{file} has no grid of a plate: column numbers in a row, with rows A, B and so on below."
    )


def table_with_layout(
    grids: list[Grid],
    layout: Path | None,
    factors: Sequence[str],
    values: Sequence[str],
    others: Sequence[str],
    chosen: Sequence[int],
) -> Table:
    """The factors come from the `layout`, or from grids among these that are named for them."""
    source, beside = grids[0].sheet.source, named_grids(grids, [*factors, *others])
    if layout is not None:
        wells = read_layout(layout, factors, [*others, *values[1:]])
        beside = {name: own for name, own in beside.items() if not wells.has(name)}
    elif set(factors) <= set(beside):
        wells, beside = map_of(beside, factors), {}
    else:
        missing = next(name for name in factors if name not in beside)
        raise TableError(
            f"{source} holds grids of a plate ({describe(grids)}), and none is named {missing!r}. "
            "Give the map of the wells with --layout."
        )
    rest = [grid for grid in grids if not any(map(grid.is_named, [*factors, *others]))]
    wanted = [name for name in values if not wells.has(name) or name == values[0]]
    readings = {} if chosen else named_grids(rest, wanted)
    unnamed = [name for name in wanted if name not in readings]
    rest = [grid for grid in rest if not any(map(grid.is_named, readings))]
    if len(unnamed) > 1 or (unnamed and not rest):
        raise TableError(f"{source} has no grid named {unnamed[-1]!r}; it has {describe(grids)}.")
    for name in unnamed:
        count = len(set(wells.cells("plate"))) if wells.has("plate") else 0
        readings[name] = choose_reading(
            rest, chosen, count * (count > 1 and bool(plate_titles(rest)))
        )
    return on_plates(wells, readings | beside)


def _is_wide_table(grids: Sequence[Grid], names: Sequence[str], values: Sequence[str]) -> bool:
    """Replicates headed 1, 2, 3 of conditions A, B, C only look like a plate."""
    return len(grids) == 1 and any(map(grids[0].is_named, names)) and bool(values)
