"""Tables out, in which text never becomes a formula."""

import io
import os
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from bts_red.tables.cells import FORMULA


def to_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """CSV in which text that a spreadsheet would run has a leading quote, which reading removes."""

    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    guarded = frame.astype(object).apply(lambda column: column.map(guard).astype(object))
    for name in frame.select_dtypes("number"):
        guarded[name] = frame[name]
    text = guarded.rename(columns=guard).to_csv(index=False, sep=delimiter, lineterminator="\n")
    return str(text)


def to_xlsx(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook

    book, content = Workbook(), io.BytesIO()
    sheet = book.worksheets[0]
    for row in [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy()]:
        sheet.append(list(row))
    for cells in sheet.iter_rows():
        for cell in cells:
            if isinstance(cell.value, str):
                cell.data_type, cell.quotePrefix = "s", True
    sheet.freeze_panes = "A2"
    book.save(content)
    return content.getvalue()


def write_table(frame: pd.DataFrame, path: Path, overwrite: bool = False) -> None:
    """Write XLSX, TSV or CSV, by the suffix. Text gets the mark by which Excel knows UTF-8."""
    if path.suffix.lower() == ".xlsx":
        content = to_xlsx(frame)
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
