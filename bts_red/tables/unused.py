"""Rows for wells or plots in which nothing was run."""

import math
import re
from collections.abc import Sequence

from bts_red._words import counted, listed
from bts_red.tables.cells import MISSING, fold, label, looks_numeric
from bts_red.tables.table import Table

# The columns that can say where a run stood.
_PLACES = (("well",), ("row", "column"), ("row", "col"), ("plot",), ("pot",), ("tube",))


def unused_rows(table: Table, factors: Sequence[str], categorical: Sequence[str] = ()) -> list[int]:
    """The rows that name a place, such as a well, and have no factor at all.

    A row without a place is not among them, since it may be a mean or a total. Nor are the blanks
    that merged cells leave.

    Args:
        table: The table as it was read.
        factors: The factors, of which the table may lack some.
        categorical: Those in which a dash or NA is a category, even among numbers.
    """
    places = _places(table)
    columns = [_blanks(table, name, name in categorical) for name in filter(table.has, factors)]
    empty = [all(blanks) for blanks in zip(*columns)]
    if not places or all(empty) or _look_merged(table, factors, empty):
        return []
    # A place has a number. A word such as "mean" in that column does not name one.
    return [row for row, place in enumerate(places) if empty[row] and re.search(r"\d", place)]


def note_unused(table: Table, rows: Sequence[int]) -> None:
    """Say that these of the `unused_rows` were left out."""
    if rows:
        places = _places(table)
        table.note(
            f"skipped {counted(len(rows), 'row')} with no factor at all, as not in use "
            f"({listed([places[row] for row in rows], separator=', ')})."
        )


def without_unused(table: Table, factors: Sequence[str], categorical: Sequence[str] = ()) -> Table:
    """The table without its `unused_rows`, and with a note on them."""
    rows = unused_rows(table, factors, categorical)
    note_unused(table, rows)
    return table.subset(sorted(set(range(len(table))) - set(rows))) if rows else table


def _places(table: Table) -> list[str]:
    """Each row's place, or nothing if the table has no column for that."""
    for names in _PLACES:
        if all(len(table.positions(name)) == 1 for name in names):
            return [":".join(map(label, cells)) for cells in zip(*map(table.cells, names))]
    return []


def _blanks(table: Table, name: str, categorical: bool) -> list[bool]:
    """Which rows have no value of a factor. Among numbers, a dash or NA is no value either."""
    texts = [fold(cell) for cell in table.cells(name)]
    markers = {
        text
        for text in set(texts)
        if not looks_numeric(text)
        and math.isnan(table.read_as.get(text, math.nan if text in MISSING else 0))
    }
    numeric = all(looks_numeric(text) or text in table.read_as for text in set(texts) - markers)
    return [not text or (numeric and not categorical and text in markers) for text in texts]


def _look_merged(table: Table, factors: Sequence[str], empty: Sequence[bool]) -> bool:
    """Whether conditions are written once, above blanks that stand for their other replicates."""
    columns = [table.cells(name) for name in filter(table.has, factors)]
    written = [row for row, blank in enumerate(empty) if not blank]
    above_blanks = [
        row
        for row in written
        if row + 1 < len(empty) and not any(label(cells[row + 1]) for cells in columns)
    ]
    # One gap is an unused well, even in a tiny table. Merged cells leave one under most values.
    return len(above_blanks) >= 2 and 2 * len(above_blanks) > len(written)
