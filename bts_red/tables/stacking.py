"""Tables that have a column of results for each treatment, brought to a row for each result."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bts_red._words import listed
from bts_red.tables.cells import MISSING, find, fold, label, looks_numeric
from bts_red.tables.layout import free_name
from bts_red.tables.markers import looks_like_result
from bts_red.tables.names import as_option, split_level
from bts_red.tables.sheet import TableError
from bts_red.tables.table import Origin, Table

# The label of a row that sums up the rows above it.
_SUMMARY = re.compile(r"(mean|average|avg|median|total|sum|std\.? ?dev\.?|stdev|sem):?")
# The header of a column that numbers the rows, and so holds no results.
_COUNTER = re.compile(r"#|n|no\.?|id|rep|replicate|run|row|block|round|plate|day|sample|index")


def stacked(table: Table, columns: Sequence[str], factor: str, response: str) -> Table:
    """Give each cell of the `columns` a row of its own, which repeats the table's other columns.

    Args:
        table: The table as it was read.
        columns: The headers of the columns of results. Several columns may share one.
        factor: The name of the new column that holds those headers.
        response: The name of the new column that holds their cells.
    """
    places = list(dict.fromkeys(place for name in columns for place in table.positions(name)))
    others = [place for place in range(len(table.header)) if place not in places]
    header = [table.header[place] for place in others]
    for name in (name for name in (factor, response) if find(name, header)):
        raise TableError(
            f"{table.source} already has a column {name!r}. With --stack, --response and one of "
            "the factors name new columns, for the results and for their headers."
        )
    # Such an id names a row of several runs, so it must not be taken for the id of one.
    header = [free_name("row id", header) if fold(name) == "id" else name for name in header]
    padded = [[*row, *[None] * (len(table.header) - len(row))] for row in table.rows]
    for number, row in zip(table.numbers, padded):
        for cell in (row[place] for place in others if _SUMMARY.fullmatch(fold(row[place]))):
            raise TableError(
                f"{table.source}, row {number}: {label(cell)!r} marks a summary of the other "
                "rows, which is no result. Remove that row."
            )
    rows: list[Sequence[Any]] = []
    numbers = []
    headings = [table.header[place] for place in places]
    for place, heading, level in zip(places, headings, _levels(headings, factor)):
        for number, row in zip(table.numbers, padded):
            origin = Origin(f"{number}, column {heading}")
            origin.cells = {n: f"{table.source}, row {number}, column {n!r}" for n in header}
            origin.cells[response] = f"{table.source}, row {number}, column {heading!r}"
            origin.cells[factor] = f"{table.source}, the header {heading!r}"
            rows.append([*(row[other] for other in others), level, row[place]])
            numbers.append(origin)
    table.note(f"read the headers {listed(headings, separator=', ')} as values of {factor!r}.")
    return replace(table, header=[*header, factor, response], rows=rows, numbers=numbers)


def factor_of_headers(table: Table, columns: Sequence[str], factors: Sequence[str]) -> str:
    """The one of `factors` that the table lacks, or else a name for the headers `columns`."""
    absent = [name for name in factors if not table.has(name) or find(name, columns)]
    if len(absent) > 1:
        raise TableError(
            f"{table.source} has no column for {absent}, but the headers of --stack can give "
            "only one factor."
        )
    stems = {split_level(name)[0] for name in columns}
    stem = stems.pop() if len(stems) == 1 else ""
    return absent[0] if absent else free_name(stem or "treatment", table.header)


def unused_results(table: Table, used: Sequence[str]) -> list[str]:
    """The headers of the columns that are not among `used`, and that seem to hold results."""

    def holds_results(place: int) -> bool:
        cells = [row[place] for row in table.rows if place < len(row)]
        cells = [c for c in cells if fold(c) not in MISSING and not table.is_pending(c)]
        # The table may still have its row of units and its footnotes.
        return 2 * sum(map(looks_like_result, cells)) >= len(cells) > 0

    names = [
        name
        for place, name in enumerate(table.header)
        if name and not find(name, used) and not _COUNTER.fullmatch(fold(name))
        if holds_results(place)
    ]
    return list(dict.fromkeys(names))


def require_columns(table: Table, factors: Sequence[str], values: Sequence[str]) -> None:
    """Refuse a table that lacks a column, and name the layout that would explain it.

    Args:
        table: The table as it was read.
        factors: The columns that describe a run.
        values: The columns of results.
    """
    for name in (name for name in (*values, *factors) if not table.has(name)):
        try:
            table.position(name)
        except TableError as error:
            raise TableError(f"{error}{_other_layout(table, factors, values)}") from None


def _other_layout(table: Table, factors: Sequence[str], values: Sequence[str]) -> str:
    absent = [name for name in factors if not table.has(name)]
    if absent and len(absent) == len(factors) and table.has("well"):
        return " If another file says what is in each well, give that with --layout."
    if all(map(table.has, values)):
        columns = list(values)
    elif any(map(table.has, values)):
        columns = []
    else:
        columns = unused_results(table, factors) or unused_results(table, ()) * (not absent)
    if len(columns) < 2 or len(absent) > 1:
        return ""
    return (
        " If each treatment has a column of its own, stack those columns, with `melt` "
        f"(--stack {as_option(columns)})."
    )


def _levels(headers: Sequence[str], factor: str) -> list[str]:
    """The `headers`, but only the number of one that names the `factor`, as "pH 6" does."""
    parts = [split_level(header) for header in headers]
    # In "T-20" the dash is a minus sign if another header does without it, as "T4" does.
    dashed = [f"{stem}-{number}" in label(h) for h, (stem, number, _) in zip(headers, parts)]
    if not all(dash for dash, (_, number, _) in zip(dashed, parts) if number):
        parts = [(stem, "-" * dash + n, unit) for dash, (stem, n, unit) in zip(dashed, parts)]
    return [
        number if fold(stem) == fold(factor) and looks_numeric(number) and not unit else header
        for header, (stem, number, unit) in zip(headers, parts)
    ]
