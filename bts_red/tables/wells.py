"""Plates, and the names of their wells. Rows and columns count from 1."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from bts_red._checks import InputError
from bts_red.tables.cells import fold

Place = tuple[int, int]
STANDARD = {
    6: (2, 3),
    12: (3, 4),
    24: (4, 6),
    48: (6, 8),
    96: (8, 12),
    384: (16, 24),
    1536: (32, 48),
}
MAX_WELLS, _MAX_SIDE = 4096, 500


class Plate(NamedTuple):
    rows: int
    columns: int

    @classmethod
    def parse(cls, given: Any) -> Plate:
        """From text such as "8x12", or the number of wells of a standard plate."""
        text = fold(given)
        if shape := re.fullmatch(r"(\d{1,3}) ?[x×*] ?(\d{1,3})", text):
            plate = cls(int(shape[1]), int(shape[2]))
            if 0 < plate.size <= MAX_WELLS and max(plate) <= _MAX_SIDE:
                return plate
        elif text in map(str, STANDARD):
            return cls(*STANDARD[int(text)])
        raise InputError(
            f'`plate` must give rows and columns, as "8x12" does, with at most {MAX_WELLS:,} wells '
            f"and {_MAX_SIDE} to a side, got {given!r}."
        )

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def holds(self, place: Place) -> bool:
        return place[0] <= self.rows and place[1] <= self.columns

    def __str__(self) -> str:
        return f"{self.rows}x{self.columns}"


def row_number(cell: Any) -> int | None:
    """1 for A, and 27 for AA."""
    if not re.fullmatch("[a-z]{1,2}", letters := fold(cell)):
        return None
    return sum(26**power * (ord(c) - 96) for power, c in enumerate(reversed(letters)))


def row_name(number: int) -> str:
    high, low = divmod(number - 1, 26)
    return chr(64 + high) * (high > 0) + chr(65 + low)


def well_name(place: Place) -> str:
    return f"{row_name(place[0])}{place[1]}"


def parse_well(cell: Any) -> Place | None:
    """From text such as A1, a01 or B:12."""
    found = re.fullmatch(r"([a-z]{1,2})[ :_-]?0*([1-9][0-9]{0,2})", fold(cell))
    return found and (row_number(found[1]) or 0, int(found[2]))


def place_in(others: Mapping[str, Any]) -> Place | None:
    """Where a run stood, if its other columns have a well, or a row and a column."""
    cells = {fold(name): fold(cell) for name, cell in others.items()}
    if well := parse_well(cells.get("well")):
        return well
    row, column = (
        row_number(text) or (int(text) if re.fullmatch("[0-9]{1,6}", text) else None)
        for text in (cells.get("row", ""), cells.get("column") or cells.get("col", ""))
    )
    return None if row is None or column is None else (row, column)
