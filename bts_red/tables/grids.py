"""Plates as grids of cells, found by their shape wherever they stand in a file.

A grid has rising column numbers above it and, most often, row letters to its left.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from bts_red.tables.cells import MISSING, fold, label, looks_numeric, parse_number
from bts_red.tables.files import possible_sheets
from bts_red.tables.markers import PENDING, looks_like_result
from bts_red.tables.sheet import Sheet, TableError, is_blank
from bts_red.tables.wells import STANDARD, Place, row_name, row_number

_FEWEST_COLUMNS = 3
_LAST_ROW = 32  # of the largest standard plate. Rows may be left out up to here
_ROWS_FOR = {columns: rows for rows, columns in STANDARD.values() if columns >= 6}
_MAX_TURNED = 200_000  # cells of a sheet that is also searched for grids on their side
_PLATE = r"plate[ _#:.-]*(?:(?:no|number|id|name)[ #:.]*(?:plate ?)?)?(\d+)\b(?! ?(?:-? ?well|x))"
_NUMBERED = re.compile(rf"{_PLATE}|sheet ?\d+")

Lines = dict[int, int]  # for each row of a plate, its index among the rows of the sheet


@dataclass(frozen=True, eq=False)
class Grid:
    """Each well's cell, with the number of its row in the `sheet`.

    Attributes:
        top: The number of the sheet's row at which it starts.
        left: The index of the sheet's column at which it starts.
        names: What stands after each of its rows, in its corner, and above it.
        heading: The number of the last line such as "Plate 2" since the grid before.
    """

    sheet: Sheet
    top: int
    left: int
    names: tuple[str, str, str]
    cells: dict[Place, tuple[Any, int]]
    heading: str | None = None

    @property
    def has_results(self) -> bool:
        """Words for a failure or a result to come count, but not the dashes of a map."""
        return any(
            looks_like_result(cell)
            or PENDING.fullmatch(fold(cell))
            or (fold(cell) in MISSING and fold(cell)[:1].isalpha())
            for cell, _ in self.cells.values()
        )

    @property
    def reading(self) -> tuple[Any, ...]:
        """What is equal for one reading of several plates."""
        names = self.names[:1] if self.names[0] else self.names
        return self.left, *(_NUMBERED.sub("", fold(n)) for n in (*names, self.sheet.source))

    @property
    def plate(self) -> str | None:
        """The number that its title or its sheet gives its plate."""
        text = fold(" ".join([*self.names, self.sheet.source.partition(", sheet ")[2]]))
        found = re.search(_PLATE, text)
        return str(int(found[1])) if found else self.heading

    def is_named(self, name: str) -> bool:
        return fold(name) in map(fold, self.names)

    def __str__(self) -> str:
        name = ", ".join(filter(None, self.names[:1] if self.names[0] else self.names[::-1]))
        return f"{name[:60]!r} at row {self.top}" if name else f"at row {self.top}"


def read_grids(path: Path, sheet: str | None = None, encoding: str | None = None) -> list[Grid]:
    """All grids of a file, under the delimiter that shows the most wells."""
    found = [
        [grid for each in sheets for grid in _grids_of(each)]
        for sheets in possible_sheets(path, sheet, encoding)
    ]
    return max(found, key=lambda grids: sum(len(grid.cells) for grid in grids), default=[])


def _grids_of(sheet: Sheet) -> list[Grid]:
    if not (grids := list(_headed(sheet))):
        return _turned(sheet) or list(_bare(sheet))
    # Rows A and B outside all grids are a plate that would be lost.
    read, left = {line - 1 for g in grids for _, line in g.cells.values()}, grids[0].left
    for line, row in enumerate(sheet.rows):
        if line in read or row_number(_at(row, left - 1)) != 1:
            continue
        second = row_number(_at(_following(sheet.rows, line)[0], left - 1))
        if second == 2 and sum(map(looks_numeric, row[left:])) >= _FEWEST_COLUMNS:
            cause = "this grid has no row of rising column numbers above it."
            raise TableError(f"{sheet.source}, row {line + 1}: {cause}")
    return grids


def _headed(sheet: Sheet) -> Iterator[Grid]:
    rows, done, title, heading = sheet.rows, -1, "", None
    for top, row in enumerate(rows):
        if top <= done or is_blank(row):
            continue
        found = [grid for header in _headers(row) for grid in _under(sheet, top, *header, title)]
        done = max((line - 1 for grid in found for _, line in grid.cells.values()), default=done)
        title = "" if found else " ".join(filter(None, map(label, row)))
        yield from (replace(grid, heading=heading) for grid in found)
        named = re.match(_PLATE, fold(title))
        heading = str(int(named[1])) if named else None if found else heading


def _headers(row: Sequence[Any]) -> Iterator[tuple[int, list[int]]]:
    """Each run of rising whole numbers, with the index of its first cell."""
    run: list[int] = []
    for index, text in enumerate([*map(fold, row), ""]):
        value = parse_number(text.replace(",", "."), ".") if text[:1].isdigit() else None
        number = int(value) if value and value < 1000 and value.is_integer() else 0
        if run and number <= run[-1]:
            if len(run) >= _FEWEST_COLUMNS:
                yield index - len(run), run
            run = []
        run += [number] * (number > 0)


def _under(sheet: Sheet, top: int, start: int, columns: list[int], title: str) -> Iterator[Grid]:
    """The grid under a header, or several if their rows take turns."""
    rows, corner = sheet.rows, label(_at(sheet.rows[top], start - 1))
    below = _following(rows, top)[0]
    left = start + (start == 0 and row_number(_at(below, 0)) is not None)  # no cell for the corner
    readings = _lettered(sheet, top, left, columns) or _unlettered(rows, top + 1, left, columns)
    for lines in readings:
        after = [label(_at(rows[line], left + len(columns))) for line in lines.values()]
        name = after[0] if len(set(after)) == 1 and row_number(after[0]) is None else ""
        if not label(_at(rows[top], start + len(columns))) and not name:
            for line in (line for line, text in zip(lines.values(), after) if looks_numeric(text)):
                raise TableError(
                    f"{sheet.source}, row {line + 1}: it has more values than the {len(columns)} "
                    f"columns of its grid. Is an unquoted {sheet.delimiter!r} inside a value?"
                )
        names = name, corner * bool(re.search(r"\w", corner)), title
        yield Grid(sheet, top + 1, left, names, _cells(rows, lines, left, columns))


def _lettered(sheet: Sheet, top: int, left: int, columns: list[int]) -> list[Lines]:
    rows, last, turns = sheet.rows, 0, dict[int, list[int]]()
    for line in range(top + 1, len(rows) if left else 0):
        mark, cells = _at(rows[line], left - 1), rows[line][left : left + len(columns)]
        number = row_number(mark)
        if not label(mark) and is_blank(cells):
            continue
        if _starts_grid(rows, line, left, last):
            break
        if not label(mark) and last:
            turns[last].append(line)
        elif number is None or number > max(last + 1, _LAST_ROW):
            break
        elif number > last:
            last, turns[number] = number, [line]
        elif is_blank(cells):
            break  # the title of the next grid
        else:
            raise TableError(
                f"{sheet.source}, row {line + 1}: the grid has row {row_name(number)} after row "
                f"{row_name(last)}."
            )
    if len(turns) < 2:
        return []
    count = min(map(len, turns.values()))
    for number in (number for number in turns if len(turns[number]) > count and number != last):
        raise TableError(
            f"{sheet.source}, row {turns[number][-1] + 1}: this row of the grid has no letter."
        )
    return [{number: lines[turn] for number, lines in turns.items()} for turn in range(count)]


def _unlettered(
    rows: Sequence[Sequence[Any]], first: int, left: int, columns: list[int]
) -> list[Lines]:
    """Without letters, only a whole standard plate is a grid."""
    count = _ROWS_FOR.get(len(columns), 0) * (columns[-1] == len(columns))
    filled = [
        any(map(looks_like_result, row[left : left + len(columns)]))
        for row in [*rows[first : first + count + 1], ()]
    ]
    if not count or filled[: count + 1] != [True] * count + [False]:
        return []
    return [{number + 1: first + number for number in range(count)}]


def _bare(sheet: Sheet) -> Iterator[Grid]:
    """Nothing but the values of standard plates, with at most a title in one cell above each."""
    rows, title = sheet.rows, ""
    widths = [max((j + 1 for j, cell in enumerate(row) if label(cell)), default=0) for row in rows]
    for top, width in enumerate(widths):
        if width in _ROWS_FOR and (top == 0 or widths[top - 1] <= 1):
            columns = list(range(1, width + 1))
            for lines in _unlettered(rows, top, 0, columns):
                cells = _cells(rows, lines, 0, columns)
                regular = {widths[line] for line in lines.values()} == {width}
                if regular and all(looks_like_result(cell) for cell, _ in cells.values()):
                    yield Grid(sheet, top + 1, 0, ("", "", title), cells)
        title = label(rows[top][0]) if width == 1 else title * (width == 0)


def _turned(sheet: Sheet) -> list[Grid]:
    """Grids that have their letters above them."""
    if len(sheet.rows) * max(map(len, sheet.rows), default=0) > _MAX_TURNED:
        return []
    found = _headed(replace(sheet, rows=list(zip_longest(*sheet.rows))))
    return [
        Grid(
            sheet,
            grid.left,
            grid.top,
            ("", grid.names[1], ""),
            {
                place: (cell, grid.left + 1 + sorted({c for _, c in grid.cells}).index(place[1]))
                for place, (cell, _) in grid.cells.items()
            },
        )
        for grid in found
    ]


def _cells(
    rows: Sequence[Sequence[Any]], lines: Lines, left: int, columns: list[int]
) -> dict[Place, tuple[Any, int]]:
    return {
        (number, column): (_at(rows[line], left + j), line + 1)
        for number, line in lines.items()
        for j, column in enumerate(columns)
    }


def _starts_grid(rows: Sequence[Sequence[Any]], line: int, left: int, last: int) -> bool:
    """Whether this is the next grid's header, whatever its corner says: the letters start again."""
    if not any(start == left for start, _ in _headers(rows[line])):
        return False
    first, second = (row_number(_at(row, left - 1)) or 0 for row in _following(rows, line))
    return 0 < first <= last and (first < second or not second)


def _following(rows: Sequence[Sequence[Any]], line: int) -> list[Sequence[Any]]:
    """The next two rows that are not blank."""
    return [*(row for row in rows[line + 1 : line + 7] if not is_blank(row)), (), ()][:2]


def _at(row: Sequence[Any], index: int) -> Any:
    return row[index] if 0 <= index < len(row) else None
