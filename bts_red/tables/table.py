"""Columns by name, read as numbers or labels, with errors that point to the cell."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bts_red._words import counted
from bts_red.tables.categories import usual_spellings
from bts_red.tables.cells import (
    ERROR,
    MISSING,
    Percent,
    find,
    fold,
    is_date,
    is_number,
    label,
    looks_numeric,
    parse_number,
)
from bts_red.tables.markers import NOT_DETECTED, PENDING, SCORES, UNSTATED, side_of, split_sign
from bts_red.tables.sheet import TableError

_READ_AS_HINT = " If it stands for one, give `read_as` (--read-as)."
_TOTALS = {"total", "totals", "sum", "subtotal", "grand total"}


class Origin(str):
    """The number of a row that was put together, and where each of its `cells` came from."""

    cells: dict[str, str]

    def renamed(self, text: str) -> Origin:
        other = Origin(text)
        other.cells = self.cells
        return other


@dataclass
class Table:
    """The data rows under a header.

    Attributes:
        numbers: Each row's number in its source, for messages.
        notes: What was assumed or skipped, for the user to see.
        missing: Markers of a missing result, besides the usual ones.
        decimal: The decimal mark, if the user gave it.
        read_as: What the user's own markers stand for, by their folded text.
        scored: The columns in which words such as pass and fail were read as 1 and 0.
        is_of_plates: Whether it was put together from a reader's file and a map of the wells.
    """

    source: str
    header: list[str]
    rows: list[Sequence[Any]]
    numbers: Sequence[Any]
    notes: list[str] = field(default_factory=list)
    missing: Sequence[str] = ()
    decimal: str | None = None
    delimiter: str | None = None
    read_as: Mapping[str, float] = field(default_factory=dict)
    scored: set[str] = field(default_factory=set)
    is_of_plates: bool = False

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

    def positions(self, name: str) -> list[int]:
        return find(name, self.header)

    def subset(self, rows: Sequence[int]) -> Table:
        return replace(
            self, rows=[self.rows[i] for i in rows], numbers=[self.numbers[i] for i in rows]
        )

    def position(self, name: str) -> int:
        hits = find(name, self.header)
        if len(hits) != 1:
            problem = f"{len(hits)} columns named" if hits else "no column"
            shown = [name[:40] for name in self.header if name][:60]
            hint = " Give a column without a name of its own by its letter." * (
                bool(hits) or "" in self.header
            )
            raise TableError(
                f"{self.source} has {problem} {name!r}; its columns are {shown}.{hint}"
            )
        return hits[0]

    def cells(self, name: str) -> list[Any]:
        index = self.position(name)
        return [row[index] if index < len(row) else None for row in self.rows]

    def locate(self, row: int, name: str) -> str:
        number = self.numbers[row]
        own = (
            number.cells.get(self.header[self.position(name)])
            if isinstance(number, Origin) and self.has(name)
            else None
        )
        return own or f"{self.source}, row {number}, column {name!r}"

    def error(self, row: int, name: str, cause: str) -> TableError:
        return TableError(f"{self.locate(row, name)}: {cause}")

    def note(self, text: str) -> None:
        if (note := f"{self.source}: {text}") not in self.notes:
            self.notes.append(note)

    def is_pending(self, cell: Any) -> bool:
        """Whether the cell says that its value is still to come, and has no other given meaning."""
        if not isinstance(cell, str) or not PENDING.fullmatch(text := fold(cell)):
            return False
        return text not in self.read_as and text not in map(fold, self.missing)

    def measured_cells(self, name: str) -> list[Any]:
        """The cells of the column `name`, with a blank in place of a word such as PENDING."""
        cells = self.cells(name)
        counts = Counter(cell for cell in cells if isinstance(cell, str))
        words = list(filter(self.is_pending, counts))
        for word in words:
            self.note(
                f"read {label(word)!r} in {name!r} as not run yet ({counted(counts[word], 'row')})."
            )
        return [None if isinstance(cell, str) and cell in words else cell for cell in cells]

    def results(self, name: str) -> np.ndarray:
        """A column of measurements, with NaN for the missing ones. None may be past a limit."""
        values, sides = self.readings(name)
        for row in sides.nonzero()[0].tolist():
            raise self.error(row, name, f"{label(self.cells(name)[row])!r} is not a number.")
        return values

    def readings(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The same, and -1 or 1 where the truth lies below or above that value."""
        cells, own = self.measured_cells(name), {fold(marker) for marker in self.missing}
        sides, texts = np.zeros(len(cells), dtype=int), dict[str, list[int]]()
        for row, cell in enumerate(cells):
            if isinstance(cell, float | int) and not (self.read_as or isinstance(cell, bool)):
                sides[row] = side_of(cell)
            else:
                texts.setdefault(fold(cell), []).append(row)
        scores = SCORES | {"failed": 0.0} if "passed" in texts else SCORES
        words = [text for text in texts if text in scores and text not in {*self.read_as, *own}]
        for text, rows in texts.items():
            meaning = self.read_as.get(text, scores[text] if text in words else None)
            side, figures = split_sign(text) if meaning is None else (side_of(meaning), meaning)
            if meaning is not None or (side and text not in own):
                for row in rows:
                    sides[row], cells[row] = side, figures
            elif text not in own:
                self._check_marker(name, text, rows)
        values = self._parse(name, cells, MISSING | own, _READ_AS_HINT)
        codes = [parse_number(marker, mark) for marker in own for mark in ".,"]
        values = np.where(
            np.isin(values, [c for c in codes if c is not None]) & (sides == 0), np.nan, values
        )
        if words:
            self._check_scores(name, values, texts[words[0]][0], words)
        return values, sides

    def _check_marker(self, name: str, text: str, rows: list[int]) -> None:
        if text not in NOT_DETECTED and not UNSTATED.fullmatch(text):
            return
        marker = label(self.cells(name)[rows[0]])
        high = re.match("[>≥]|ov|sat|tntc|ulo|above|high|[*]", text)
        way = f'`read_as` (--read-as "{marker}={">3.5" if high else "<0.05"}")'
        if text not in NOT_DETECTED:
            cause = f"{marker!r} stands for a value past a limit. Say which limit, with {way}."
            raise self.error(rows[0], name, cause)
        self.note(
            f"warning: {marker!r} in {name!r} counts as {counted(len(rows), 'failed run')}. If it "
            f"means not detected, give the limit of detection, with {way}."
        )

    def _check_scores(self, name: str, values: np.ndarray, row: int, words: list[str]) -> None:
        """Among measurements, a "fail" or a "no" is a remark, and must not count as zero."""
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise self.error(row, name, among_measurements(words[0]))
        self.scored.add(name)
        meanings = ", ".join(f"{word} as {SCORES.get(word, 0):g}" for word in words)
        self.note(f"in {name!r}, read {meanings}.")

    def quantities(self, name: str, blanks: bool = False) -> np.ndarray:
        """A column of numbers in which none may be missing, except `blanks` as NaN."""
        cells = self.measured_cells(name) if blanks else self.cells(name)
        # Where blanks are allowed, NA means "does not apply", whatever it means among results.
        meanings = {
            word: number
            for word, number in self._numbers_for_words(cells).items()
            if not (blanks and fold(word) in MISSING)
        }
        for word, number in meanings.items():
            self.note(f"read {word!r} in {name!r} as {number:g}.")
        if meanings:
            cells = [meanings.get(label(cell), cell) for cell in cells]
        values = self._parse(name, cells, MISSING, _READ_AS_HINT)
        if not blanks:
            self.require(name, np.isnan(values))
        return values

    def _numbers_for_words(self, cells: Sequence[Any]) -> dict[str, float]:
        """The words among `cells` to which `read_as` gives a plain number, with that number.

        A marker that is itself a number, or that stands for a limit or a failure, is meant for
        results alone.
        """
        return {
            text: number
            for text in dict.fromkeys(map(label, cells if self.read_as else ()))
            if not math.isnan(number := self.read_as.get(fold(text), math.nan))
            and not (side_of(number) or looks_numeric(text))
        }

    def factor(self, name: str, categorical: bool = False) -> np.ndarray:
        """A factor of unknown kind, as numbers if it is numeric and else as labels."""
        texts = [label(cell) for cell in self.cells(name)]
        self.require(name, np.array([not text for text in texts]))
        distinct = list(dict.fromkeys(texts))
        for text in filter(ERROR.fullmatch, distinct):
            raise self.error(texts.index(text), name, _not_a_number(text))
        # A column of yes and no stays one of categories, even if results use the same words.
        yes_or_no = bool(texts) and all(fold(text) in SCORES for text in distinct)
        if not (categorical or yes_or_no):
            known = self._numbers_for_words(distinct)
            words = [text for text in distinct if not (looks_numeric(text) or text in known)]
            if not words:
                return self.quantities(name)
            self._check_categories(name, texts, words)
        categories, notes = usual_spellings(name, texts)
        self.notes += notes
        return np.array(categories, dtype=object)

    def _check_categories(self, name: str, texts: Sequence[str], words: Sequence[str]) -> None:
        """Refuse a row of totals, and `words` among numbers that are likelier slips than names."""
        counts = Counter(texts)
        figures = sum(map(looks_numeric, counts))
        for word in words if figures else ():
            slip = counts[word] == 1 or figures > 3 or fold(word) in MISSING
            if slip or is_date(word) or word[0].isdigit() or word[0] == "#":
                row = texts.index(word)
                hint = (
                    f'Correct it, give its number as in --read-as "{word[:100]}=0" or, if these '
                    f"are categories, give --categorical {name!r}."
                )
                raise self.error(row, name, f"{_not_a_number(self.cells(name)[row])} {hint}")
        for row, text in enumerate(texts):
            totals = _TOTALS if row < len(texts) - 1 else _TOTALS | {"mean", "average"}
            if counts[text] == 1 and fold(text).rstrip(":") in totals:
                cause = f"{text!r} looks like a row of totals. Remove it or give --categorical."
                raise self.error(row, name, cause)
        if figures:
            self.note(
                f"warning: the numbers in {name!r} were read as categories, because "
                f"{words[0]!r} is not a number. If it stands for one, give it as in --read-as "
                f'"{words[0]}=0"; if not, give --categorical {name!r}.'
            )

    def require(self, name: str, absent: np.ndarray) -> None:
        """Refuse the first row in the mask `absent`."""
        if not absent.any():
            return
        row = int(absent.argmax())
        summary = "If this is a summary row under the data, such as a mean or a total, remove it."
        merged = "If cells are merged, unmerge them and fill in every row."
        causes = [merged]
        if row and absent[row:].all():
            apart = is_number(self.numbers[row]) and self.numbers[row] != self.numbers[row - 1] + 1
            causes = [summary] if apart else [summary, merged]
        causes += ["If the well is not in use, remove its row."] * self.has("well")
        raise self.error(row, name, " ".join(["the value is missing.", *causes]))

    def _parse(
        self, name: str, cells: Sequence[Any], missing: frozenset[str], hint: str = ""
    ) -> np.ndarray:
        @lru_cache(maxsize=4096)
        def readings(text: str) -> tuple[float | None, float | None]:
            if text.casefold() in missing:
                return math.nan, math.nan
            return parse_number(text, "."), parse_number(text, ",")

        values, doubtful = np.empty(len(cells)), []
        for row, cell in enumerate(cells):
            if is_number(cell):
                values[row] = cell
                continue
            point, comma = readings(label(cell))
            if point is None and comma is None:
                raise self.error(row, name, _not_a_number(cell, hint))
            if point is not None and comma is not None and abs(point - comma) > 0:
                doubtful.append(row)
            values[row] = comma if point is None else point
        shown = [isinstance(cell, Percent) for cell in cells]
        bare = (values != 0) & ~np.isnan(values) & ~np.array(shown, dtype=bool)
        if any(shown) and bare.any():
            row, other = shown.index(True), int(bare.argmax())
            cause = (
                f"it shows as {100 * values[row]:g}% and holds {values[row]:g}, but row "
                f"{self.numbers[other]} is a plain {values[other]:g}. Give the column one format."
            )
            raise self.error(row, name, cause)
        for row in doubtful:
            values[row] = parse_number(label(cells[row]), self._decimal_mark(row, name, cells[row]))
        if (np.abs(values) > 1e150).any():
            row = int((np.abs(values) > 1e150).argmax())
            raise self.error(row, name, f"{cells[row]} is infinite or too large.")
        return values

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell of the table can only mean as a decimal mark."""
        texts = {
            split_sign(label(cell))[1] for row in self.rows for cell in row if isinstance(cell, str)
        }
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
            self.note(f"read {own!r} in {name!r} as a thousands separator.")
            return usual
        readings = " or ".join(f"{parse_number(text, mark):g}" for mark in ".,")
        raise self.error(
            row, name, f"{text!r} could be {readings}. Give --decimal . or --decimal ,"
        )


def among_measurements(word: str) -> str:
    return (
        f"{word!r} stands among measurements, so it is not read as 0 or 1. Say what it means, "
        f'with `read_as` (--read-as "{word}=NA").'
    )


def _not_a_number(cell: Any, hint: str = "") -> str:
    if ERROR.fullmatch(label(cell)):
        return (
            f"{label(cell)!r} is a spreadsheet's error, not a number or a name. Mend its formula."
        )
    if is_date(cell):
        return f"{label(cell)!r} is a date or a time, not a number."
    return f"{label(cell)[:100]!r} is not a number.{hint}"
