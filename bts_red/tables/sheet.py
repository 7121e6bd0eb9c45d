"""Rows of raw cells, whatever file they came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from bts_red.tables.cells import fold, label

MAX_CELLS = 10_000_000
HEADER_ROWS = 100  # the header must be among the first of these


class TableError(ValueError):
    """A file or a frame that cannot be read safely. The message says where, and why."""


@dataclass
class Sheet:
    """Raw cells, row by row as a spreadsheet numbers them. XLSX has no `delimiter`."""

    source: str
    rows: list[Sequence[Any]]
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)  # the numbers of rows that a workbook hides


def locate_header(rows: Iterable[Sequence[Any]], names: Sequence[str]) -> tuple[int, int]:
    """How many of `names` the likeliest header row holds, and that row's index."""
    wanted, best = {fold(name) for name in names}, (0, 0, 0)
    for index, row in enumerate(islice(rows, HEADER_ROWS)):
        cells = {fold(cell) for cell in row} - {""}
        best = max(best, (len(wanted & cells), len(cells), -index))
    return best[0], -best[2]


def is_blank(row: Sequence[Any]) -> bool:
    return not any(label(cell) for cell in row)


def too_many_cells(path: Path) -> TableError:
    return TableError(f"{path} is past the limit of {MAX_CELLS:,} cells. Keep only the results.")
