"""From a reader's grids and a map of the wells to a table with a row for each well."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bts_red._words import counted, listed
from bts_red.tables.cells import fold, label
from bts_red.tables.grids import Grid, read_grids
from bts_red.tables.markers import looks_like_result
from bts_red.tables.reading import read_table
from bts_red.tables.sheet import TableError, is_blank
from bts_red.tables.table import Origin, Table
from bts_red.tables.wells import Place, parse_well, well_name

_UNUSED = {"", "-", "--", "–", "—"}
Named = Mapping[str, Sequence[Grid]]  # for each column, a grid for each plate or one for all


def named_grids(grids: Sequence[Grid], names: Sequence[str]) -> dict[str, list[Grid]]:
    found = {name: [grid for grid in grids if grid.is_named(name)] for name in names}
    return {name: own for name, own in found.items() if own}


def choose_reading(grids: Sequence[Grid], chosen: Sequence[int], plates: int = 0) -> list[Grid]:
    """A grid for each plate: the `chosen` ones, or all if they are one reading or of `plates`."""
    source = grids[0].sheet.source.partition(", sheet ")[0]
    grids = [grid for grid in grids if grid.has_results]
    if not grids:
        raise TableError(f"{source} has no grid of results.")
    if chosen and set(chosen) <= set(range(1, len(grids) + 1)):
        return [grids[number - 1] for number in dict.fromkeys(chosen)]
    if not chosen and (len({grid.reading for grid in grids}) == 1 or plates == len(grids)):
        return grids
    raise TableError(
        f"{source} has {counted(len(grids), 'grid')} of results: {describe(grids)}. Which to "
        "read? Give --grid N for a reading of one plate, or --grid 1,2 for several plates."
    )


def describe(grids: Sequence[Grid]) -> str:
    return listed([f"({number}) {grid}" for number, grid in enumerate(grids, 1)], 20)


def read_layout(path: Path, factors: Sequence[str], others: Sequence[str]) -> Table:
    """A table with a column `well`, from such a table or from a grid for each factor."""
    grids = read_grids(path)
    named = named_grids(grids, [*factors, *others])
    if len(factors) == len(grids) == 1 and not named:
        named = {factors[0]: grids}
    if not grids:
        table = read_table(path, ["well", *factors])
        for name in ("well", *factors):
            table.position(name)
        return table
    for name in (name for name in factors if name not in named):
        raise TableError(
            f"{path} has no grid with {name!r} in its corner; its grids are {describe(grids)}."
        )
    return map_of(named, factors)


def map_of(named: Named, factors: Sequence[str]) -> Table:
    """The wells in which some factor has a value."""
    count, first = max(map(len, named.values())), next(iter(named.values()))[0]
    places = sorted({place for grids in named.values() for grid in grids for place in grid.cells})
    wells: list[Sequence[Any]] = [
        [str(plate), well_name(place)][count == 1 :]
        for plate in range(1, count + 1)
        for place in places
    ]
    numbers = [first.top] * len(wells)
    empty = Table(first.sheet.source, ["plate", "well"][count == 1 :], wells, numbers)
    table = joined(empty, named, [str(plate) for plate in range(1, count + 1)])
    cells = zip(*(table.cells(name) for name in factors))
    return table.subset([row for row, own in enumerate(cells) if set(map(fold, own)) - _UNUSED])


def joined(layout: Table, named: Named, plates: Sequence[str]) -> Table:
    """`layout`, whose wells lie on these `plates`, with a column for each of the `named` grids."""
    for name, grids in named.items():
        if len(grids) not in (1, len(plates)):
            raise TableError(
                f"{grids[0].sheet.source} has {counted(len(grids), 'grid')} for {name!r}, but "
                f"there are {counted(len(plates), 'plate')}."
            )
    first, rows, numbers = next(iter(named.values()))[0].sheet, [], []
    for row, (plate, place) in enumerate(wells_of(layout, plates)):
        origin, cells = Origin(f"{layout.numbers[row]}"), []
        origin.cells = {name: layout.locate(row, name) for name in layout.header}
        for name, grids in named.items():
            grid = grids[plate % len(grids)]
            if place not in grid.cells:
                cause = f"{well_name(place)} is outside the grid {grid} of {grid.sheet.source}."
                raise layout.error(row, "well", cause)
            cell, line = grid.cells[place]
            cells.append(cell)
            origin.cells[name] = f"{grid.sheet.source}, row {line}, well {well_name(place)}"
        own = [*layout.rows[row], *[None] * len(layout.header)][: len(layout.header)]
        rows.append([*own, *cells])
        numbers.append(origin.renamed(f"{line}, well {well_name(place)}"))
    notes = list(dict.fromkeys([*layout.notes, *first.notes]))
    header = [*layout.header, *named]
    table = Table(first.source, header, list(rows), numbers, notes, delimiter=first.delimiter)
    return replace(table, is_of_plates=True)


def on_plates(layout: Table, readings: Named) -> Table:
    """The `readings` beside their `layout`. One that names no plates serves for each."""
    grids = next(iter(readings.values()))
    titles = plate_titles(grids) or [str(plate) for plate in range(1, len(grids) + 1)]
    if not layout.has("plate"):
        rows = [[plate, *row[: len(layout.header)]] for plate in titles for row in layout.rows]
        header, numbers = ["plate", *layout.header], [*layout.numbers] * len(titles)
        return read_onto(
            replace(layout, header=header, rows=list(rows), numbers=numbers), readings, titles
        )
    plates = list(dict.fromkeys(map(label, layout.cells("plate"))))
    numbered = {re.sub(r"\D", "", plate).lstrip("0"): plate for plate in plates}
    if len(numbered) == len(plates) and "" not in numbered:
        plates = [numbered[number] for number in sorted(numbered, key=int)]
    return read_onto(layout, readings, in_order_of(titles, plates))


def plate_titles(grids: Sequence[Grid]) -> list[str]:
    """The number of each grid's plate, if each has its own."""
    titles = [grid.plate for grid in grids if grid.plate is not None]
    return titles if len(set(titles)) == len(grids) else []


def in_order_of(titles: Sequence[str], plates: Sequence[str]) -> list[str]:
    """Rising `plates`, in the order of the numbers that a reader gave them."""
    if len(titles) != len(plates):
        return list(plates)
    return [plates[sorted(titles, key=int).index(title)] for title in titles]


def read_onto(layout: Table, readings: Named, plates: Sequence[str]) -> Table:
    """As `joined`, but each plate needs a grid of its own, and no value is dropped unsaid."""
    used, notes = set(wells_of(layout, plates)), []
    for grids in readings.values():
        source = grids[0].sheet.source
        if len(grids) != len(plates):
            raise TableError(
                f"{source} has {counted(len(grids), 'grid')} ({describe(grids)}), but "
                f"{layout.source} has {counted(len(plates), 'plate')}."
            )
        for plate, grid in enumerate(grids):
            own = {place: cell for place, (cell, _) in grid.cells.items()}
            spare = [p for p, c in own.items() if looks_like_result(c) and (plate, p) not in used]
            empty = [p for p, c in own.items() if is_blank([c]) and (plate, p) in used]
            if spare and empty:
                raise TableError(
                    f"{grid.sheet.source}, row {grid.cells[empty[0]][1]}: well "
                    f"{well_name(empty[0])} is empty, yet {well_name(spare[0])}, which is not in "
                    f"use, has a value. This grid does not fit {layout.source}."
                )
            notes += [f"Read the grid {grid} as plate {plates[plate]}."]
            notes += [
                f"{grid.sheet.source}: left out {counted(len(spare), 'value')} in wells that are "
                f"not in {layout.source} ({listed(list(map(well_name, spare)), 4, ', ')})."
            ] * bool(spare)
    table = joined(layout, readings, plates)
    table.notes += notes
    return table


def wells_of(layout: Table, plates: Sequence[str]) -> list[tuple[int, Place]]:
    """Each row's plate, by its index, and its place."""
    labels = layout.cells("plate") if layout.has("plate") else [plates[0]] * len(layout)
    wells: dict[tuple[int, Place], int] = {}
    for row, (plate, cell) in enumerate(zip(labels, layout.cells("well"))):
        if (place := parse_well(cell)) is None:
            raise layout.error(row, "well", f"{label(cell)!r} is not a well, such as B7.")
        if (first := wells.setdefault((plates.index(label(plate)), place), row)) != row:
            cause = f"{well_name(place)} is also the well of row {layout.numbers[first]}."
            raise layout.error(row, "well", cause)
    return list(wells)
