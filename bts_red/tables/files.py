"""From a file to rows of cells: its size, its kind and, for text, its delimiter."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from bts_red.tables.cells import FORMULA
from bts_red.tables.decoding import decode
from bts_red.tables.sheet import (
    HEADER_ROWS,
    MAX_CELLS,
    Sheet,
    TableError,
    locate_header,
    too_many_cells,
)
from bts_red.tables.workbook import read_workbook

MAX_FILE_BYTES = 50 * 2**20

_DELIMITERS = ",;\t|"
_ZIP = b"PK\x03\x04"


def load_sheet(
    path: Path, names: Sequence[str], sheet: str | None = None, encoding: str | None = None
) -> Sheet:
    """Read `path` in the way that best reveals the columns `names`."""
    content = _read(path, sheet)
    if content.startswith(_ZIP):
        return read_workbook(path, content, names, sheet)[0]
    notes: list[str] = []
    return _split_text(path, decode(path, content, names, encoding, notes), names, notes)


def possible_sheets(path: Path, sheet: str | None, encoding: str | None) -> Iterator[list[Sheet]]:
    """All sheets of a workbook, or a text under each delimiter that can split it."""
    content = _read(path, sheet)
    if content.startswith(_ZIP):
        yield read_workbook(path, content, None, sheet)
        return
    notes: list[str] = []
    text = decode(path, content, (), encoding, notes)
    for delimiter in filter(text.__contains__, _DELIMITERS):
        with suppress(TableError):
            yield [_split_text(path, text, (), notes, delimiter)]


def first_rows(
    path: Path, names: Sequence[str], sheet: str | None = None, encoding: str | None = None
) -> list[Sequence[Any]]:
    """The rows that could be a header, in each sheet or under each delimiter.

    The `names` that are sought help to guess a text's encoding.
    """
    content = _read(path, sheet)
    if content.startswith(_ZIP):
        sheets = read_workbook(path, content, None, sheet, headers_only=True)
        return [row for each in sheets for row in each.rows]
    text = decode(path, content, names, encoding, [])
    rows: list[Sequence[Any]] = []
    for delimiter in filter(text.__contains__, _DELIMITERS):
        with suppress(csv.Error):  # Reading the whole file reports it, if it matters.
            records = islice(_records(text, delimiter, strict=False), HEADER_ROWS)
            # Under the wrong delimiter, a whole line is one cell, which is no name.
            rows += [list(map(_unguard, row)) for row in records if len(row) > 1]
    return rows


def _records(text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _read(path: Path, sheet: str | None) -> bytes:
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise TableError(
            f"{path} is past the limit of {MAX_FILE_BYTES >> 20} MB. "
            "Split it, or summarize it as mean, sd and count."
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError(
            f"{path} is an old .xls or a locked workbook. Save it as plain .xlsx or CSV."
        )
    if sheet is not None and not content.startswith(_ZIP):
        raise TableError(f"{path} is a text file, so it has no sheet {sheet!r}.")
    return content


def _split_text(
    path: Path, text: str, names: Sequence[str], notes: list[str], delimiters: str = _DELIMITERS
) -> Sheet:
    def evidence(delimiter: str) -> tuple[int, int, int]:
        head = list(islice(_records(text, delimiter, strict=False), HEADER_ROWS))
        found, index = locate_header(([_unguard(c) for c in row] for row in head), names)
        width = len(head[index]) if head else 0
        # With no names to look for, the delimiter is the one that splits the most rows alike.
        alike = 0 if names or width < 2 else sum(len(row) == width for row in head)
        return found, alike, width

    if sum(text.count(mark) for mark in _DELIMITERS + "\n") > MAX_CELLS:
        raise too_many_cells(path)
    rows: list[Sequence[Any]] = []
    try:
        delimiter = max(delimiters, key=evidence)
        for row in _records(text, delimiter, strict=False):
            rows.append([_unguard(cell) for cell in row])
    except csv.Error as error:
        raise TableError(f"{path}, row {len(rows) + 1}: {error}; is a quote left open?") from error
    # Leniency lets a space follow a closing quote, but an open quote would swallow later rows.
    for index, cells in enumerate(rows if '"' in text else ()):
        if any(delimiter in cell and "\n" in cell.replace("\r", "\n") for cell in cells):
            try:
                list(_records(text, delimiter, strict=True))
            except csv.Error as error:
                raise TableError(f"{path}, row {index + 1}: a quote is left open.") from error
            break
    return Sheet(str(path), rows, delimiter, notes)


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell
