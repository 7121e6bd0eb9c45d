"""From a file to a table: its header, the rows that are data, and the rows that were asked for."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from bts_red._words import counted, listed
from bts_red.tables.cells import (
    ERROR,
    MISSING,
    find,
    fold,
    is_date,
    label,
    looks_numeric,
    parse_number,
)
from bts_red.tables.files import load_sheet
from bts_red.tables.markers import looks_like_result
from bts_red.tables.sheet import Sheet, TableError, is_blank, locate_header
from bts_red.tables.stacking import require_columns
from bts_red.tables.table import Table

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°²³^].*|[a-zµμ]{1,3}|units?|(.* )?[a-zµμ]{1,3} ?[-–−]\d.*", re.I
)
_FOOTNOTE = re.compile(r"([*†‡#]+|(notes?|source):) ?[^\W\d].* .+")
_LETTERS = re.compile("[A-Z]{1,2}")


def read_table(
    path: Path,
    names: Sequence[str],
    values: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    letters: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    read_as: Mapping[str, float] | None = None,
    where: Sequence[tuple[str, str]] = (),
) -> Table:
    """Read the table whose header holds `names`, and the columns of results `values`.

    Args:
        optional: Columns of results that may be absent.
        letters: Names that stand for the column of that letter, if no header has them.
        where: Keep the rows that have, in each of these columns, one of the values given for it.
    """
    wanted = [*names, *values, *optional, *(name for name, _ in where)]
    letters = [
        name for name in (*letters, *(name for name, _ in where)) if _LETTERS.fullmatch(name)
    ]
    raw = load_sheet(path, wanted, sheet, encoding)
    if all(map(is_blank, raw.rows)):
        raise TableError(f"{raw.source} is empty.")
    top = _header_row(raw, wanted, letters)
    kept = [i for i in range(top + 1, len(raw.rows)) if not is_blank(raw.rows[i])]
    header, rows = [label(cell) for cell in raw.rows[top]], [raw.rows[i] for i in kept]
    table = Table(
        raw.source, header, rows, [i + 1 for i in kept], raw.notes, missing, decimal, raw.delimiter
    )
    table.read_as = read_as or {}
    _name_by_letter(table, letters)
    if not all(map(table.has, values)):
        # Callers decide which of `names` they need. Ids are never needed, so they explain nothing.
        require_columns(table, [name for name in names if name != "id"], values)
    _tidy(table, [place for name in (*values, *optional) for place in table.positions(name)])
    table = selected(table, where)
    if hidden := [str(number) for number in table.numbers if number in raw.hidden]:
        table.notes.append(
            f"{table.source}: read {counted(len(hidden), 'hidden row')} like any other "
            f"({listed(hidden, separator=', ')}). Delete what should not count."
        )
    return table


def rounds_in(table: Table, taken: Collection[str]) -> list[int | None]:
    """Each row's round, if a column that is none of the user's names `taken` gives it."""
    if len(table.positions("round")) != 1 or find("round", taken):
        return [None] * len(table)
    texts = [label(cell) for cell in table.cells("round")]
    if not all(re.fullmatch("[0-9]{0,9}", text) for text in texts):
        table.note("the column 'round' does not hold whole numbers, so it sets no rounds.")
        return [None] * len(table)
    return [int(text) if text else None for text in texts]


def selected(table: Table, where: Sequence[tuple[str, str]]) -> Table:
    for name in dict.fromkeys(name for name, _ in where):
        table = _only(table, name, [value for other, value in where if other == name])
    return table


def _header_row(raw: Sheet, wanted: Sequence[str], letters: Sequence[str]) -> int:
    if not wanted:
        return _widest(raw)
    found, top = locate_header(raw.rows, wanted)
    if found == len(set(wanted)) or not letters:
        return top
    if others := [name for name in wanted if name not in letters]:
        return locate_header(raw.rows, others)[1]
    return next((i for i, row in enumerate(raw.rows) if sum(bool(label(c)) for c in row) > 1), 0)


def _name_by_letter(table: Table, letters: Sequence[str]) -> None:
    width = max(map(len, (table.header, *table.rows[:100])))
    for name in [name for name in letters if name not in table.header]:
        index = sum(26**power * (ord(c) - 64) for power, c in enumerate(reversed(name))) - 1
        if index < width and not table.has(name):
            table.header += [""] * (index + 1 - len(table.header))
            was = f", headed {table.header[index]!r}" if table.header[index] else ""
            table.notes.append(f"{table.source}: read {name!r} as the column of that letter{was}.")
            table.header[index] = name


def _only(table: Table, name: str, wanted: Sequence[str]) -> Table:
    def forms(cell: object) -> set[str | float | None]:
        text = fold(cell).removesuffix(" 00:00:00")
        return {
            text,
            parse_number(text.replace(",", ".") if table.delimiter == ";" else text, "."),
        } - {None}

    cells, accepted = table.cells(name), set().union(*map(forms, wanted))
    rows = [row for row, cell in enumerate(cells) if forms(cell) & accepted]
    if not rows:
        values = listed(list(dict.fromkeys(map(label, cells))), 20, ", ")
        raise TableError(
            f"{table.source} has no row with {name} = {' or '.join(wanted)}; it has {values}."
        )
    table.notes.append(
        f"{table.source}: kept {len(rows)} of {counted(len(table), 'row')}, by {name}."
    )
    return table.subset(rows)


def _tidy(table: Table, values: list[int]) -> None:
    """Refuse rows that overrun the header, and drop a units row and footnotes."""
    if table.delimiter is not None:
        for number, row in zip(table.numbers, table.rows):
            if len(row) > len(table.header) and not is_blank(row[len(table.header) :]):
                raise TableError(
                    f"{table.source}, row {number}: it has {len(row)} cells under a header of "
                    f"{len(table.header)}. Is an unquoted {table.delimiter!r} inside a value?"
                )
    numbers = list(table.numbers)
    if len(table.rows) > 1 and _is_units_row(table, values):
        table.notes.append(f"{table.source}: skipped row {numbers.pop(0)}, which holds units.")
        del table.rows[0]
    while len(table.rows) > 1 and _is_footnote(table, values):
        table.notes.append(f"{table.source}: skipped row {numbers.pop()}, a note below the table.")
        del table.rows[-1]
    table.numbers = numbers


def _is_units_row(table: Table, values: list[int]) -> bool:
    first = [label(cell) for cell in table.rows[0]]
    if any(looks_numeric(cell) or is_date(cell) for cell in table.rows[0]):
        return False
    results = [first[j] for j in values if j < len(first)]
    if any(looks_like_result(text) or table.is_pending(text) for text in results):
        return False
    if any(map(ERROR.fullmatch, first)) or any(fold(text) in table.read_as for text in results):
        return False
    if any(fold(text) in table.read_as and fold(text) not in MISSING for text in first):
        return False  # A word such as "control" stands for a factor's number.
    if set(first) <= {"", "-", "–", "—"}:  # no column has a unit, unless the dash is a category
        pairs = (
            (text, row[j])
            for j, text in enumerate(first)
            for row in table.rows[1:]
            if j < len(row) and j not in values
        )
        return not first[0] or any(looks_numeric(cell) for text, cell in pairs if text)
    for column, text in enumerate(first):
        below = [row[column] for row in table.rows[1:] if column < len(row)]
        if text and fold(text) in {fold(cell) for cell in below} - MISSING:
            return False  # a category that recurs: this is a row of data
    numeric = [j for j, cell in enumerate(table.rows[1]) if looks_numeric(cell) and j < len(first)]
    units = {j: first[j] for j in numeric if fold(first[j]) not in MISSING}
    # Text in one column of results alone could be a remark on a real row.
    return any(j not in values for j in units) or any(map(_UNIT.fullmatch, units.values()))


def _is_footnote(table: Table, values: list[int]) -> bool:
    filled = [(j, cell) for j, cell in enumerate(table.rows[-1]) if label(cell)]
    if len(filled) != 1 or filled[0][0] != 0 or looks_numeric(filled[0][1]):
        return False
    if 0 in values:  # Other text under results could be a remark that stands for one.
        text = fold(filled[0][1])
        known = text in table.read_as or text in map(fold, table.missing)
        return not known and _FOOTNOTE.fullmatch(text) is not None
    above = [row[0] for row in table.rows[:-1] if row]
    prose = " " in label(filled[0][1]) or not label(filled[0][1])[0].isalnum()
    return prose and len(table.header) > 1 and not find(filled[0][1], above)


def _widest(raw: Sheet) -> int:
    widths = [sum(bool(label(cell)) for cell in row) for row in raw.rows[:100]]
    top = widths.index(max(widths))
    if any(map(looks_numeric, raw.rows[top])):
        raise TableError(f"{raw.source}, row {top + 1}: expected a name for every column.")
    return top
