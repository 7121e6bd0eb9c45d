"""Tables out, in which text never becomes a formula."""

import io
import os
import tempfile
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from bts_red.tables.cells import FORMULA
from bts_red.tables.wells import Plate, parse_well, row_name

Sheets = Mapping[str, Sequence[Sequence[Any]]]  # the rows of each, by its title


def to_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """CSV in which text that a spreadsheet would run has a leading quote, which reading removes."""

    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    guarded = frame.astype(object).apply(lambda column: column.map(guard).astype(object))
    for name in frame.select_dtypes("number"):
        guarded[name] = frame[name]
    text = guarded.rename(columns=guard).to_csv(index=False, sep=delimiter, lineterminator="\n")
    return str(text)


def to_xlsx(frame: pd.DataFrame, others: Sheets | None = None) -> bytes:
    from openpyxl import Workbook

    book, content = Workbook(), io.BytesIO()
    rows = [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy()]
    book.worksheets[0].freeze_panes = "A2"
    sheets = {book.worksheets[0]: rows}
    sheets |= {book.create_sheet(title): list(own) for title, own in (others or {}).items()}
    for sheet, own in sheets.items():
        for row in own:
            sheet.append(list(row))
        for cell in chain.from_iterable(sheet.iter_rows()):
            if isinstance(cell.value, str):
                cell.data_type, cell.quotePrefix = "s", True
    book.save(content)
    return content.getvalue()


def plate_maps(sheet: pd.DataFrame, block: str, plate: Plate, names: Sequence[str]) -> Sheets:
    """For each plate of a run `sheet`, a grid for each of the columns `names`."""
    maps: dict[str, list[Sequence[Any]]] = {}
    for number, runs in sheet.groupby(block, sort=False):
        rows, columns = maps.setdefault(f"plate {number}", []), range(1, plate.columns + 1)
        for name in names:
            cells = runs[name].astype(object).where(runs[name].notna(), None)
            held = dict(zip(map(parse_well, runs["well"]), cells))
            rows.append([name, *columns])
            for row in range(1, plate.rows + 1):
                rows.append([row_name(row), *(held.get((row, column)) for column in columns)])
            rows.append([])
    return maps


def write_table(
    frame: pd.DataFrame, path: Path, overwrite: bool = False, others: Sheets | None = None
) -> None:
    """Write XLSX, TSV or CSV, by the suffix. Text gets the mark by which Excel knows UTF-8.

    Only a workbook holds the `others`.
    """
    if path.suffix.lower() == ".xlsx":
        content = to_xlsx(frame, others)
    else:
        text = to_csv(frame, "\t" if path.suffix.lower() == ".tsv" else ",")
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    write_file(content, path, overwrite)


def write_file(content: bytes, path: Path, overwrite: bool) -> None:
    """Create `path`, or if allowed replace it in one step, so that a crash leaves the old one."""
    if not (overwrite and path.is_file()):
        with path.open("xb") as file:
            file.write(content)
        return
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder, path.name)
        partial.write_bytes(content)
        partial.chmod(path.stat().st_mode)
        os.replace(partial, path)
