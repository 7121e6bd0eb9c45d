"""From a file of results, be it a table or a reader's grids or list, to a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from bts_red._words import listed
from bts_red.tables.cells import fold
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
from bts_red.tables.stacking import factor_of_headers, stacked, unused_results
from bts_red.tables.table import Table
from bts_red.tables.well_lists import beside_layout, named_readings, read_well_list


def open_results(
    file: Path,
    names: Sequence[str],
    values: Sequence[str],
    of_grids: Callable[[list[Grid]], Table],
    *,
    optional: Sequence[str] = (),
    letters: Sequence[str] = (),
    must_be_grids: bool = False,
    of_list: Callable[[Table], Table] | None = None,
    **reading: Any,
) -> Table:
    """The table that has the columns `names` and `values` or, failing that, one made `of_grids`.

    Args:
        file: The file of results.
        names: The columns that describe a run.
        values: The columns of results.
        of_grids: Makes the table from the file's grids.
        optional: Columns of results that may be absent.
        letters: Names that may stand for the column of that letter.
        must_be_grids: Whether the options show that the file is a plate reader's.
        of_list: Makes the table from a reader's list of wells, if the file has no grids.
        reading: The other options of `read_table`.
    """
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
    where = reading.pop("where")
    if of_list and (wells := read_well_list(file, [*values, *optional], **reading)) is not None:
        # The list's own columns choose among a well's readings, so they apply before the layout.
        own_columns = [pair for pair in where if wells.has(pair[0])]
        table = of_list(selected(wells, own_columns))
        return selected(table, [pair for pair in where if pair not in own_columns])
    raise problem or TableError(
        f"{file} has no grid of a plate: column numbers in a row, with rows A, B and so on below."
        + " Nor is it a list with a column 'well'." * bool(of_list)
    )


def check_stack_options(values: Sequence[str], **options: Any) -> None:
    """Refuse several columns of results `values`, or any of these `options`, beside --stack."""
    for name in (name for name, value in options.items() if value):
        raise click.UsageError(f"--stack reads columns of single results, so it takes no --{name}.")
    if len(values) != 1:
        raise click.UsageError(
            f"--stack holds one response, got {list(values)}. Name that one with --response."
        )


def open_stacked(
    file: Path,
    columns: Sequence[str],
    factors: Sequence[str],
    response: str,
    others: Sequence[str],
    **reading: Any,
) -> tuple[Table, list[str]]:
    """Read a table that has a column of results for each treatment.

    Args:
        file: The file of results.
        columns: The columns to stack.
        factors: The factors. The one that the file has no column for gets the headers.
        response: The name for the results.
        others: The other columns that are used, such as blocks.
        reading: The other options of `read_table`.

    Returns:
        A table with a row for each result, and the factors with that of the headers among them.
    """
    where, reading["read_as"] = reading.pop("where"), check_read_as(reading["read_as"])
    table = read_table(file, [*factors, *others], columns, letters=[*factors, *others], **reading)
    factor = factor_of_headers(table, columns, factors)
    used = [*columns, *factors, *others, *(name for name, _ in where)]
    if spare := unused_results(table, used):
        table.note(f"took no results from {listed(spare, separator=', ')}, which --stack omits.")
    table = selected(stacked(table, columns, factor, response), where)
    return table, list(factors) if factor in factors else [*factors, factor]


def list_with_layout(
    wells: Table,
    layout: Path,
    factors: Sequence[str],
    values: Sequence[str],
    others: Sequence[str],
    repeats: bool,
) -> Table:
    """A reader's list of `wells`, with the `factors` from the `layout`.

    Args:
        wells: The reader's list.
        layout: The file with the map of the wells.
        factors: The factors. Those that the list has, such as a time, need not be in the map.
        values: The columns of results. All but the first may be in the map.
        others: The other columns that are used, from either file.
        repeats: Whether a well may have several rows.
    """
    mapped = [name for name in factors if not wells.has(name)] or factors
    plan = read_layout(layout, mapped, [n for n in (*others, *values[1:]) if fold(n) != "well"])
    plan.read_as = wells.read_as
    wanted = [name for name in values if not plan.has(name) or name == values[0]]
    wells = named_readings(wells, wanted, [*factors, *others])
    return beside_layout(wells, plan, mapped, wanted, repeats or len(mapped) < len(factors))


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
