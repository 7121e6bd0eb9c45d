"""From a file to rows of cells: its kind, encoding and delimiter, and the limits on its size."""

import codecs
import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from bts_red.tables.cells import FORMULA, find, fold, label

MAX_FILE_BYTES = 50 * 2**20
MAX_UNPACKED_BYTES = 100 * 2**20
MAX_CELLS = 10_000_000
HEADER_ROWS = 100  # the header must be among the first of these
UNCOMPUTED = "a formula with no saved result (open the file in a spreadsheet program and save it)"

_DELIMITERS = ",;\t|"
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]


class TableError(ValueError):
    """A file or a frame that cannot be read safely. The message says where, and why."""


@dataclass
class Sheet:
    """Raw cells, row by row as a spreadsheet numbers them. XLSX has no `delimiter`."""

    source: str
    rows: list[Sequence[Any]]
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)


def locate_header(rows: Iterable[Sequence[Any]], names: Sequence[str]) -> tuple[int, int]:
    """How many of `names` the likeliest header row holds, and that row's index."""
    wanted, best = {fold(name) for name in names}, (0, 0, 0)
    for index, row in enumerate(islice(rows, HEADER_ROWS)):
        cells = {fold(cell) for cell in row} - {""}
        best = max(best, (len(wanted & cells), len(cells), -index))
    return best[0], -best[2]


def load_sheet(
    path: Path, names: Sequence[str], sheet: str | None = None, encoding: str | None = None
) -> Sheet:
    """Read `path` in the way that best reveals the columns `names`."""
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise TableError(
            f"{path} is past the limit of {MAX_FILE_BYTES >> 20} MB. "
            "Split it, or summarize it as mean, sd and count."
        )
    if content.startswith(b"PK\x03\x04"):
        return _load_workbook(path, content, names, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError(
            f"{path} is an old .xls or a locked workbook. Save it as plain .xlsx or CSV."
        )
    if sheet is not None:
        raise TableError(f"{path} is a text file, so it has no sheet {sheet!r}.")
    notes: list[str] = []
    return _split_text(path, _decode(path, content, names, encoding, notes), names, notes)


def _decode(
    path: Path, content: bytes, names: Sequence[str], encoding: str | None, notes: list[str]
) -> str:
    start = content[:400]
    if encoding is None:
        if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif start.count(0) > len(start) / 5:
            encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise TableError(f"--encoding {encoding!r} is not a known encoding.") from error
    except UnicodeError as error:
        guess = None if encoding else _guess_code_page(content, names)
        if guess is None:
            raise TableError(
                f"{path} is not {encoding or 'readable'} text ({error}). "
                "Save it as UTF-8 CSV, or give --encoding."
            ) from error
        notes.append(
            f"{path} is not UTF-8; read it as {guess}. If names look wrong, give --encoding."
        )
        text = content.decode(guess)
    if "\0" in text:
        raise TableError(f"{path} is not a CSV, TSV or XLSX file: it holds binary data.")
    return text.lstrip("\ufeff")


def _guess_code_page(content: bytes, names: Sequence[str]) -> str | None:
    """The Windows code page that spells the most `names`; among equals, the likeliest."""
    from charset_normalizer import from_bytes

    texts = {}
    for page in _CODE_PAGES:
        try:
            texts[page] = content.decode(page)[:100_000].casefold()
        except UnicodeError:
            continue
    spelled = {page: sum(name.casefold() in text for name in names) for page, text in texts.items()}
    pages = [page for page in texts if spelled[page] == max(spelled.values())]
    # Western text has single accented letters. Detection is poor on a few of those, and good on
    # other scripts, which give runs of high bytes.
    high = "".join("x" if byte > 127 else " " for byte in content[:100_000])
    if len(pages) > 1 and "xxx" in high:
        match = from_bytes(content[:100_000], cp_isolation=pages).best()
        if match is not None:
            return match.encoding
    return pages[0] if pages else None


def _split_text(path: Path, text: str, names: Sequence[str], notes: list[str]) -> Sheet:
    def records(delimiter: str, strict: bool) -> Iterator[list[str]]:
        lines = io.StringIO(text, newline="")
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def evidence(delimiter: str) -> tuple[int, int, int]:
        head = list(islice(records(delimiter, strict=False), HEADER_ROWS))
        found, index = locate_header(([_unguard(c) for c in row] for row in head), names)
        width = len(head[index]) if head else 0
        # With no names to look for, the delimiter is the one that splits the most rows alike.
        alike = 0 if names or width < 2 else sum(len(row) == width for row in head)
        return found, alike, width

    if sum(text.count(mark) for mark in _DELIMITERS + "\n") > MAX_CELLS:
        raise _too_many_cells(path)
    rows: list[Sequence[Any]] = []
    try:
        delimiter = max(_DELIMITERS, key=evidence)
        for row in records(delimiter, strict=False):
            rows.append([_unguard(cell) for cell in row])
    except csv.Error as error:
        raise TableError(f"{path}, row {len(rows) + 1}: {error}; is a quote left open?") from error
    # Leniency lets a space follow a closing quote, but an open quote would swallow later rows.
    for index, cells in enumerate(rows if '"' in text else ()):
        if any(delimiter in cell and "\n" in cell.replace("\r", "\n") for cell in cells):
            try:
                list(records(delimiter, strict=True))
            except csv.Error as error:
                raise TableError(f"{path}, row {index + 1}: a quote is left open.") from error
            break
    return Sheet(str(path), rows, delimiter, notes)


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _too_many_cells(path: Path) -> TableError:
    return TableError(f"{path} is past the limit of {MAX_CELLS:,} cells. Keep only the results.")


def _load_workbook(path: Path, content: bytes, names: Sequence[str], sheet: str | None) -> Sheet:
    from openpyxl import load_workbook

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
        with warnings.catch_warnings(action="ignore"):  # about styles that we do not use
            book = open_book(data_only=False)
            title = _choose_sheet(path, book, names, sheet)
            rows, formulas = _read_cells(path, book[title], "f")
            if formulas:
                rows, plain = _read_cells(path, open_book(data_only=True)[title], "n")
                for row, column in formulas & plain:
                    rows[row][column] = (
                        UNCOMPUTED if rows[row][column] is None else rows[row][column]
                    )
    except TableError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, zlib, XML or openpyxl itself
        raise TableError(f"{path} is not a readable XLSX workbook: {error}") from error
    return Sheet(f"{path}, sheet {title!r}", list(rows))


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
    path: Path, worksheet: Any, kind: str
) -> tuple[list[list[Any]], set[tuple[int, int]]]:
    """The values, and the places of the cells whose openpyxl type is `kind`."""
    worksheet.reset_dimensions()
    places: set[tuple[int, int]] = set()
    rows, size = [], 0
    for index, row in enumerate(worksheet.iter_rows()):
        size += len(row) + 1
        if size > MAX_CELLS:
            raise _too_many_cells(path)
        rows.append([cell.value for cell in row])
        places.update((index, j) for j, cell in enumerate(row) if cell.data_type == kind)
    return rows, places


def is_blank(row: Sequence[Any]) -> bool:
    return not any(label(cell) for cell in row)
