"""Columns by name, read as numbers or labels, with errors that point to the cell."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bts_red.tables.cells import MISSING, find, fold, is_date, is_number, label, parse_number
from bts_red.tables.files import load_sheet
from bts_red.tables.sheet import Sheet, TableError, is_blank, locate_header

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°²³^].*|[a-zµμ]{1,3}|units?|(.* )?[a-zµμ]{1,3} ?[-–−]\d.*", re.I
)
_TOTALS = {"total", "totals", "sum", "subtotal", "grand total"}


@dataclass
class Table:
    """The data rows under a header.

    Attributes:
        numbers: Each row's number in its source, for messages.
        notes: What was assumed or skipped, for the user to see.
        missing: Markers of a missing result, besides the usual ones.
        decimal: The decimal mark, if the user gave it.
    """

    source: str
    header: list[str]
    rows: list[Sequence[Any]]
    numbers: Sequence[Any]
    notes: list[str] = field(default_factory=list)
    missing: Sequence[str] = ()
    decimal: str | None = None
    delimiter: str | None = None

    @classmethod
    def read(
        cls,
        path: Path,
        names: Sequence[str],
        values: Sequence[str] = (),
        *,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        missing: Sequence[str] = (),
    ) -> Table:
        """Read the table whose header holds `names`, and the columns of results `values`."""
        raw = load_sheet(path, [*names, *values], sheet, encoding)
        if all(map(is_blank, raw.rows)):
            raise TableError(f"{raw.source} is empty.")
        top = locate_header(raw.rows, [*names, *values])[1] if names or values else _widest(raw)
        kept = [i for i in range(top + 1, len(raw.rows)) if not is_blank(raw.rows[i])]
        header, rows = [label(cell) for cell in raw.rows[top]], [raw.rows[i] for i in kept]
        numbers = [i + 1 for i in kept]
        table = cls(raw.source, header, rows, numbers, raw.notes, missing, decimal, raw.delimiter)
        table._tidy([table.position(name) for name in values])
        return table

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, source: str = "frame") -> Table:
        """A frame's cells, with NaN for every kind of missing value."""
        if not isinstance(frame, pd.DataFrame):
            raise TableError(f"`{source}` must be a pandas DataFrame, got {type(frame).__name__}.")
        if frame.index.name == "id" and "id" not in frame:
            frame = frame.reset_index()
        cells = frame.astype(object).where(frame.notna(), math.nan).to_numpy().tolist()
        return cls(source, [label(name) for name in frame.columns], cells, list(frame.index))

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, name: str) -> bool:
        return bool(find(name, self.header))

    def position(self, name: str) -> int:
        hits = find(name, self.header)
        if len(hits) != 1:
            problem = f"{len(hits)} columns named" if hits else "no column"
            shown = [name[:40] for name in self.header if name][:60]
            raise TableError(f"{self.source} has {problem} {name!r}; its columns are {shown}.")
        return hits[0]

    def cells(self, name: str) -> list[Any]:
        index = self.position(name)
        return [row[index] if index < len(row) else None for row in self.rows]

    def error(self, row: int, name: str, cause: str) -> TableError:
        return TableError(f"{self.source}, row {self.numbers[row]}, column {name!r}: {cause}")

    def results(self, name: str) -> np.ndarray:
        """A column of measurements, with NaN for the missing ones."""
        markers = {fold(marker) for marker in self.missing}
        values = self._parse(name, MISSING | markers)
        codes = [parse_number(marker, mark) for marker in markers for mark in ".,"]
        return np.where(np.isin(values, [c for c in codes if c is not None]), np.nan, values)

    def quantities(self, name: str, blanks: bool = False) -> np.ndarray:
        """A column of numbers in which none may be missing, except `blanks` as NaN."""
        values = self._parse(name, MISSING)
        if not blanks:
            self.require(name, np.isnan(values))
        return values

    def factor(self, name: str, categorical: bool = False) -> np.ndarray:
        """A factor of unknown kind, as numbers if it is numeric and else as labels."""
        cells = self.cells(name)
        texts = [label(cell) for cell in cells]
        self.require(name, np.array([not text for text in texts]))
        counts = Counter(texts)
        words = {t for t in counts if parse_number(t, ".") is None and parse_number(t, ",") is None}
        if not categorical:
            if not words:
                return self.quantities(name)
            # A few words among numbers are likelier to be slips than categories.
            figures = len(counts) - len(words)
            for row, (cell, text) in enumerate(zip(cells, texts)):
                slip = counts[text] == 1 or figures > 3 or fold(text) in MISSING
                slip = slip or is_date(cell) or text[0].isdigit() or text[0] == "#"
                if figures and text in words and slip:
                    hint = f"Correct it or, if these are categories, give --categorical {name!r}."
                    raise self.error(row, name, f"{_not_a_number(cell)} {hint}")
            for row, text in enumerate(texts):
                totals = _TOTALS if row < len(texts) - 1 else _TOTALS | {"mean", "average"}
                if counts[text] == 1 and fold(text).rstrip(":") in totals:
                    cause = f"{text!r} looks like a row of totals. Remove it or give --categorical."
                    raise self.error(row, name, cause)
        spellings = defaultdict(list)
        for text, _ in counts.most_common():
            spellings[fold(text)].append(text)
        self.notes += [
            f"{name}: read {s} as one category." for s in spellings.values() if len(s) > 1
        ]
        usual = {text: spellings[fold(text)][0] for text in counts}
        return np.array([usual[text] for text in texts], dtype=object)

    def require(self, name: str, absent: np.ndarray) -> None:
        """Refuse the first row in the mask `absent`."""
        if absent.any():
            cause = "the value is missing. If cells are merged, unmerge them and fill in every row."
            raise self.error(int(absent.argmax()), name, cause)

    def _parse(self, name: str, missing: frozenset[str]) -> np.ndarray:
        @lru_cache(maxsize=4096)
        def readings(text: str) -> tuple[float | None, float | None]:
            if text.casefold() in missing:
                return math.nan, math.nan
            return parse_number(text, "."), parse_number(text, ",")

        cells = self.cells(name)
        values, doubtful = np.empty(len(cells)), []
        for row, cell in enumerate(cells):
            if is_number(cell):
                values[row] = cell
                continue
            point, comma = readings(label(cell))
            if point is None and comma is None:
                raise self.error(row, name, _not_a_number(cell))
            if point is not None and comma is not None and abs(point - comma) > 0:
                doubtful.append(row)
            values[row] = comma if point is None else point
        for row in doubtful:
            values[row] = parse_number(label(cells[row]), self._decimal_mark(row, name, cells[row]))
        if (np.abs(values) > 1e150).any():
            row = int((np.abs(values) > 1e150).argmax())
            raise self.error(row, name, f"{cells[row]} is infinite or too large.")
        return values

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell of the table can only mean as a decimal mark."""
        texts = {label(cell) for row in self.rows for cell in row if isinstance(cell, str)}
        return {
            mark
            for mark, other in ((".", ","), (",", "."))
            for text in texts
            if mark in text and parse_number(text, mark) is not None
            if parse_number(text, other) is None
        }

    def _decimal_mark(self, row: int, name: str, cell: Any) -> str:
        """The mark for a cell such as 1,234 or 1.234, which is a number in both conventions."""
        if self.decimal:
            return self.decimal
        text = label(cell)
        own = "," if "," in text else "."
        usual = "," if self.delimiter == ";" else "."
        seen = self._decimal_marks or {usual}
        if seen == {own}:
            return own
        if self._decimal_marks == {usual} and self.delimiter is not None:
            note = f"{self.source}: read {own!r} in {name!r} as a thousands separator."
            self.notes += [] if note in self.notes else [note]
            return usual
        readings = " or ".join(f"{parse_number(text, mark):g}" for mark in ".,")
        raise self.error(
            row, name, f"{text!r} could be {readings}. Give --decimal . or --decimal ,"
        )

    def _tidy(self, values: list[int]) -> None:
        """Refuse rows that overrun the header, and drop a units row and footnotes."""
        if self.delimiter is not None:
            for number, row in zip(self.numbers, self.rows):
                if len(row) > len(self.header) and not is_blank(row[len(self.header) :]):
                    raise TableError(
                        f"{self.source}, row {number}: it has {len(row)} cells under a header of "
                        f"{len(self.header)}. Is an unquoted {self.delimiter!r} inside a value?"
                    )
        numbers = list(self.numbers)
        if len(self.rows) > 1 and self._is_units_row(values):
            self.notes.append(f"{self.source}: skipped row {numbers.pop(0)}, which holds units.")
            del self.rows[0]
        while len(self.rows) > 1 and self._is_footnote(values):
            self.notes.append(
                f"{self.source}: skipped row {numbers.pop()}, a note below the table."
            )
            del self.rows[-1]
        self.numbers = numbers

    def _is_units_row(self, values: list[int]) -> bool:
        first = [label(cell) for cell in self.rows[0]]
        if any(_looks_numeric(cell) or is_date(cell) for cell in self.rows[0]):
            return False
        if {fold(text) for text in first} <= {"", "-", "–"} and not first[0]:
            return True  # no column has a unit
        for column, text in enumerate(first):
            below = [row[column] for row in self.rows[1:] if column < len(row)]
            if text and fold(text) in {fold(cell) for cell in below} - MISSING:
                return False  # a category that recurs: this is a row of data
        numeric = [
            j for j, cell in enumerate(self.rows[1]) if _looks_numeric(cell) and j < len(first)
        ]
        units = {j: first[j] for j in numeric if fold(first[j]) not in MISSING}
        # Text in one column of results alone could be a remark on a real row.
        return any(j not in values for j in units) or any(map(_UNIT.fullmatch, units.values()))

    def _is_footnote(self, values: list[int]) -> bool:
        filled = [(j, cell) for j, cell in enumerate(self.rows[-1]) if label(cell)]
        if len(filled) != 1 or filled[0][0] != 0 or 0 in values or _looks_numeric(filled[0][1]):
            return False
        above = [row[0] for row in self.rows[:-1] if row]
        prose = " " in label(filled[0][1]) or not label(filled[0][1])[0].isalnum()
        return prose and len(self.header) > 1 and not find(filled[0][1], above)


def _looks_numeric(cell: Any) -> bool:
    return is_number(cell) or any(parse_number(label(cell), mark) is not None for mark in ".,")


def _not_a_number(cell: Any) -> str:
    if is_date(cell):
        return f"{label(cell)!r} is a date or a time, not a number."
    return f"{label(cell)[:100]!r} is not a number."


def _widest(raw: Sheet) -> int:
    widths = [sum(bool(label(cell)) for cell in row) for row in raw.rows[:100]]
    top = widths.index(max(widths))
    if any(map(_looks_numeric, raw.rows[top])):
        raise TableError(f"{raw.source}, row {top + 1}: expected a name for every column.")
    return top
