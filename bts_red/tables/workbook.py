"""From an XLSX workbook to the cells of its sheets."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from bts_red._threads import BORROWING
from bts_red.tables.cells import Percent, find, is_number
from bts_red.tables.sheet import (
    HEADER_ROWS,
    MAX_CELLS,
    Sheet,
    TableError,
    locate_header,
    too_many_cells,
)

MAX_UNPACKED_BYTES = 100 * 2**20
UNCOMPUTED = "a formula with no saved result (open the file in a spreadsheet program and save it)"


def read_workbook(
    path: Path,
    content: bytes,
    names: Sequence[str] | None,
    sheet: str | None,
    headers_only: bool = False,
) -> list[Sheet]:
    """The `sheet`, or the one that has the columns `names`. With neither, all of them.

    With `headers_only`, each has just the rows among which its header must be.
    """
    from openpyxl import load_workbook

    @cache
    def open_book(data_only: bool) -> Any:
        return load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # `zipfile` never unpacks more than the size that a member declares.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise TableError(
                    f"{path} unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MB. "
                    "Save the sheet of results alone, or as CSV."
                )
            settings = [archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml")]
        # A program that writes formulas and cannot compute them stores 0, and asks for a recount.
        stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in settings)
        with BORROWING, warnings.catch_warnings(action="ignore"):  # about styles that we do not use
            book = open_book(data_only=False)
            titles = [worksheet.title for worksheet in book.worksheets]
            if names is not None or sheet is not None:
                titles = [_choose_sheet(path, book, names or (), sheet)]
            sheets, room = [], MAX_CELLS
            for title in titles:
                if headers_only:
                    book[title].reset_dimensions()
                    sheets.append(Sheet(title, list(islice(book[title].values, HEADER_ROWS))))
                    continue
                rows, formulas = _read_cells(path, book[title], "f", room)
                if formulas:
                    rows, plain = _read_cells(path, open_book(data_only=True)[title], "n", room)
                    for row, column in formulas & plain:
                        if rows[row][column] is None or (stale and rows[row][column] == 0):
                            rows[row][column] = UNCOMPUTED
                room -= sum(len(row) + 1 for row in rows)
                hidden = _hidden_rows(book[title])
                sheets.append(Sheet(f"{path}, sheet {title!r}", list(rows), hidden=hidden))
    except TableError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, zlib, XML or openpyxl itself
        raise TableError(f"{path} is not a readable XLSX workbook: {error}") from error
    return sheets


def _hidden_rows(worksheet: Any) -> set[int]:
    """openpyxl drops the rows' attributes when it streams a sheet."""
    with worksheet._get_source() as source:  # noqa: SLF001
        tags = re.findall(rb"<(?:\w+:)?row ([^<>]*)>", source.read())
    hidden = (
        re.search(rb'\br="(\d+)"', tag) for tag in tags if re.search(rb'hidden="(1|true)"', tag)
    )
    return {int(number[1]) for number in hidden if number}


def _value(cell: Any) -> Any:
    if is_number(cell.value) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Percent(cell.value)
    return cell.value


def _choose_sheet(path: Path, book: Any, names: Sequence[str], sheet: str | None) -> str:
    titles = [worksheet.title for worksheet in book.worksheets]
    for worksheet in book.worksheets:
        worksheet.reset_dimensions()  # the declared size can be wrong in either direction
    if sheet is not None:
        if not (hits := find(sheet, titles)):
            raise TableError(f"{path} has no sheet {sheet!r}; its sheets are {titles}.")
        return str(titles[hits[0]])
    found = {title: locate_header(book[title].values, names)[0] for title in titles}
    best = [title for title in titles if found[title] == max(found.values())]
    best = [
        title for title in best if any(map(any, islice(book[title].values, HEADER_ROWS)))
    ] or best[:1]
    if len(best) > 1 and (found[best[0]] or not names):
        raise TableError(f"{path} has such a table in each of the sheets {best}; give --sheet.")
    return str(best[0])


def _read_cells(
    path: Path, worksheet: Any, kind: str, room: int
) -> tuple[list[list[Any]], set[tuple[int, int]]]:
    """The values, and the places of the cells whose openpyxl type is `kind`."""
    worksheet.reset_dimensions()
    places: set[tuple[int, int]] = set()
    rows, size = [], 0
    for index, row in enumerate(worksheet.iter_rows()):
        size += len(row) + 1
        if size > room:
            raise too_many_cells(path)
        rows.append([_value(cell) for cell in row])
        places.update((index, j) for j, cell in enumerate(row) if cell.data_type == kind)
    return rows, places
