"""A plate reader's list, with a row for each well, joined to the map of the wells."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bts_red._words import counted, listed
from bts_red.tables.cells import find, fold, label
from bts_red.tables.plates import wells_of
from bts_red.tables.reading import read_table
from bts_red.tables.sheet import TableError
from bts_red.tables.stacking import unused_results
from bts_red.tables.table import Origin, Table
from bts_red.tables.unused import unused_rows
from bts_red.tables.wells import Place, parse_well, place_in, well_name

# The headers under which readers give the well, in the order in which they are tried.
_WELL_HEADERS = (
    *(("well position",), ("well",), ("wells",), ("well id",), ("well name",), ("position",)),
    *(("row", "column"), ("row", "col"), ("well row", "well col")),
)
Seat = tuple[str, Place]  # the name of a plate, and a well of it


def read_well_list(path: Path, values: Sequence[str], **reading: Any) -> Table | None:
    """The file's table with a column `well`, or None if it does not name wells.

    Args:
        path: The reader's file.
        values: The columns of results that it may have.
        reading: Options of `read_table`.
    """
    problem = None
    for names in _WELL_HEADERS:
        try:
            table = read_table(path, names, optional=values, **reading)
        except TableError as error:
            problem = problem or error
            continue
        if all(map(table.has, names)):
            return _with_wells(table, names)
    if problem:
        raise problem
    return None


def named_readings(table: Table, values: Sequence[str], others: Sequence[str]) -> Table:
    """The list with a column for each of `values`. A single reading may have any header.

    Args:
        table: A list of wells.
        values: The names of the results.
        others: The columns that are known to hold something else.
    """
    absent = [name for name in values if not table.has(name)]
    if not absent:
        return table
    spare = unused_results(table, [*values, *others, "column", "col", "well col"])
    if len(absent) > 1 or len(spare) != 1:
        raise TableError(
            f"{table.source} has no column {absent[0]!r}; its columns are "
            f"{list(filter(None, table.header))}. Give the one that holds results as --response."
        )
    table.note(f"read the column {spare[0]!r} as {absent[0]!r}.")
    header = list(table.header)
    header[table.position(spare[0])] = absent[0]
    return replace(table, header=header)


def beside_layout(
    table: Table, layout: Table, factors: Sequence[str], values: Sequence[str], repeats: bool
) -> Table:
    """The rows of a list of wells, each with what the map says of its well.

    Args:
        table: The reader's list.
        layout: The map of the wells. If it names no plates, it serves for each.
        factors: The map's factors. A well that has none of them is not in use.
        values: The list's columns of results.
        repeats: Whether a well may have several rows, which are averaged later.
    """
    seats = _seats(table, layout, repeats)
    if layout.has("plate"):
        plates = list(dict.fromkeys(map(label, layout.cells("plate"))))
        mapped = {
            (plates[i], place): row for row, (i, place) in enumerate(wells_of(layout, plates))
        }
    else:
        mapped = {
            (plate, place): row
            for row, (_, place) in enumerate(wells_of(layout, [""]))
            for plate in dict.fromkeys(plate for plate, _ in seats)
        }
    cells = zip(*(table.cells(name) for name in values))
    read = {seat for seat, own in zip(seats, cells) if any(map(label, own))}
    table.notes[:0] = layout.notes
    unknown, unused = read - set(mapped), set(unused_rows(layout, factors))
    mapped = {seat: row for seat, row in mapped.items() if row not in unused}
    spare, empty = sorted(read - set(mapped)), sorted(set(mapped) - read)
    _refuse_misfit(table, layout, sorted(unknown), empty)
    _note_unmatched(table, layout, spare, empty)

    # The map has the last word on what is in a well, but not on the results.
    added = [j for j, n in enumerate(layout.header) if n and not find(n, ["well", *values])]
    header = [layout.header[j] for j in added]
    kept = [j for j, name in enumerate(table.header) if not find(name, header)]
    for name in (name for name in header if table.has(name) and fold(name) != "plate"):
        table.note(f"took {name!r} from {layout.source}, and not from this file's own column.")
    rows: list[Sequence[Any]] = []
    numbers = []
    for row, number, seat in zip(table.rows, table.numbers, seats):
        if seat in mapped:
            origin, beside = Origin(number), layout.rows[mapped[seat]]
            origin.cells = {name: layout.locate(mapped[seat], name) for name in header}
            rows.append([*_picked(row, kept), *_picked(beside, added)])
            numbers.append(origin)
    header = [*(table.header[j] for j in kept), *header]
    return replace(table, header=header, rows=rows, numbers=numbers, is_of_plates=True)


def on_plate(table: Table, plates: Sequence[str], column: str) -> Table:
    """A list of wells with a new `column` that holds the name of the one plate in `plates`."""
    if len(plates) > 1 or table.has(column):
        raise TableError(
            f"{table.source} lists wells, so --plate can name only one plate, and only if the "
            f"file has no column {column!r}."
        )
    rows: list[Sequence[Any]] = [[plates[0], *row] for row in table.rows]
    return replace(table, header=[column, *table.header], rows=rows)


def _with_wells(table: Table, names: Sequence[str]) -> Table:
    """The table with a column `well`, made from the columns `names` in which it has the wells."""
    keys = ["well"] if len(names) == 1 else ["row", "column"]
    wells = []
    for row, cells in enumerate(zip(*map(table.cells, names))):
        if (place := place_in(dict(zip(keys, cells)))) is None:
            text = " ".join(map(label, cells))
            raise table.error(row, names[0], f"{text!r} is not a well, such as B7.")
        wells.append(well_name(place))
    header = ["well", *("" if fold(name) == "well" else name for name in table.header)]
    return replace(table, header=header, rows=[[w, *row] for w, row in zip(wells, table.rows)])


def _seats(table: Table, layout: Table, repeats: bool) -> list[Seat]:
    """Each row's plate, as the layout spells it, and its well."""
    known = list(dict.fromkeys(map(label, layout.cells("plate")))) if layout.has("plate") else []
    if len(known) > 1 and not table.has("plate"):
        raise TableError(
            f"{layout.source} has {counted(len(known), 'plate')}, but {table.source} has no "
            "column 'plate' to say which its wells are on."
        )
    texts = [known[0] if known else ""] * len(table)
    if table.has("plate"):
        texts = list(map(label, table.cells("plate")))
    plates = {text: _same_plate(text, known) if known else text for text in set(texts)}
    seats, first = [], dict[Seat, int]()
    for row, (text, cell) in enumerate(zip(texts, table.cells("well"))):
        if (plate := plates[text]) is None:
            cause = f"{layout.source} has no plate {text!r}, only {listed(known, 20, ', ')}."
            raise table.error(row, "plate", cause)
        seats.append((plate, parse_well(cell) or (0, 0)))
        if first.setdefault(seats[-1], row) != row and not repeats:
            cause = (
                f"{cell} is also the well of row {table.numbers[first[seats[-1]]]}. Choose one "
                "reading with --where, average them with --unit well, or add a column 'plate'."
            )
            raise table.error(row, "well", cause)
    return seats


def _same_plate(text: str, known: Sequence[str]) -> str | None:
    """The one of the plates `known` that has this name or, as "P2" and "Plate 2" do, its number."""
    number = [int(digits) for digits in re.findall(r"\d+", text)]
    hits = [known[index] for index in find(text, known)] or [
        name for name in known if number and list(map(int, re.findall(r"\d+", name))) == number
    ]
    return hits[0] if len(hits) == 1 else None


def _refuse_misfit(table: Table, layout: Table, unknown: list[Seat], empty: list[Seat]) -> None:
    """Refuse a plate that has both `empty` wells and values in wells `unknown` to the layout."""
    for plate, place in unknown:
        for other in (other for name, other in empty if name == plate):
            raise TableError(
                f"{table.source}: well {well_name(other)} has no value, yet {well_name(place)}, "
                f"which is not in use, has one. This list does not fit {layout.source}. If it "
                "does, write NA for a well that failed, or TBD for one that is still to come."
            )


def _note_unmatched(table: Table, layout: Table, spare: list[Seat], empty: list[Seat]) -> None:
    """Name the `spare` wells, whose values are left out, and the `empty` ones."""
    if spare:
        table.note(
            f"left out {counted(len(spare), 'value')} in wells that are not in use in "
            f"{layout.source} ({_listed_wells(spare)})."
        )
    if empty:
        table.note(
            f"it has no value for {counted(len(empty), 'well')} of {layout.source} "
            f"({_listed_wells(empty)})."
        )


def _listed_wells(seats: Sequence[Seat]) -> str:
    names = [well_name(place) + f" of plate {plate}" * bool(plate) for plate, place in seats]
    return listed(names, 4, ", ")


def _picked(row: Sequence[Any], places: Sequence[int]) -> list[Any]:
    return [row[place] if place < len(row) else None for place in places]
