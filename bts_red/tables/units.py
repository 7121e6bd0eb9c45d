"""Several readings of one pot or run, as one replicate."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from bts_red._words import counted
from bts_red.tables.cells import ERROR, MISSING, find, fold, label, parse_number
from bts_red.tables.markers import bounded
from bts_red.tables.names import as_option
from bts_red.tables.table import Table

Key = tuple[Hashable, ...]


def merge_units(
    table: Table,
    unit: Sequence[str],
    factors: Sequence[str],
    values: Sequence[str],
    blocks: Sequence[str] = (),
) -> Table:
    """A row for each unit, with the mean of its readings.

    Units are nested if the same names recur in most conditions, as when each treatment numbers
    its pots from 1. A name then stands for one unit only within a condition, a block and a round.

    Args:
        table: A row for each reading.
        unit: The columns that together name a unit. The last is the unit's own, such as the pot.
        factors: The columns that describe a condition.
        values: The columns of results, which are averaged.
        blocks: The columns of blocks.
    """
    noun = unit[-1]
    names = list(zip(*(_unit_names(table, name, factors) for name in unit)))
    conditions = _keys(table, factors)
    candidates = dict.fromkeys([*blocks, "plate", "round"])
    outer = [name for name in candidates if len(table.positions(name)) == 1]
    outer = [name for name in outer if not find(name, [*unit, *factors])]
    nested = _are_nested(names, conditions)
    groups = defaultdict(list)
    for row, within in enumerate(zip(conditions, _keys(table, outer))):
        groups[names[row], within if nested else None].append(row)
    units = list(groups.values())
    _refuse_mixed_conditions(table, unit, factors, units)
    _warn_of_pooled_blocks(table, unit, outer, units)

    merged = table.subset([rows[0] for rows in units])
    padded = [[*row, *[None] * (len(table.header) - len(row))] for row in merged.rows]
    for column in values:
        (readings, sides), place = table.readings(column), table.position(column)
        for cells, rows in zip(padded, units):
            if len(found := readings[rows][~np.isnan(readings[rows])]):
                if np.ptp(sides[rows]) > 1:
                    cause = f"this {noun} has readings past both limits, which have no mean."
                    raise table.error(rows[0], column, cause)
                cells[place] = bounded(float(found.mean()), sides[rows].sum())
    merged.rows = list(padded)
    scope = f" within each {' and '.join(['condition', *outer])}" if nested else ""
    merged.notes.append(
        f"Averaged {counted(len(table), 'row')} into one for each {noun}{scope}: {len(units)}."
    )
    return merged


def _unit_names(table: Table, column: str, factors: Sequence[str]) -> list[Hashable]:
    """Each row's part of its unit's name. Unlike numbers, the names 1.1 and 1.10 differ."""
    if find(column, factors):
        return list(_keys(table, [column]))
    texts = [unicodedata.normalize("NFKC", label(cell)) for cell in table.cells(column)]
    table.require(column, np.array([not text for text in texts]))
    for text in dict.fromkeys(texts):
        if fold(text) in MISSING or ERROR.fullmatch(text):
            table.note(f"warning: {text!r} in {column!r} was taken as the name of a unit.")
    return list(texts)


def _keys(table: Table, names: Sequence[str]) -> list[Key]:
    """Each row's cells in the columns `names`, in a form that is equal for equal values."""

    def key(cell: object) -> Hashable:
        number = parse_number(label(cell), ".")
        return fold(cell) if number is None else number

    columns = [list(map(key, table.cells(name))) for name in names]
    return list(zip(*columns)) if columns else [()] * len(table)


def _are_nested(names: Sequence[Key], conditions: Sequence[Key]) -> bool:
    """Whether at least half of the conditions share most of their units' names with another.

    A mistyped cell also puts one name in two conditions, but leaves the other names unshared.
    """
    pairs = set(zip(names, conditions))
    uses, shared = Counter(name for name, _ in pairs), defaultdict(list)
    for name, condition in pairs:
        shared[condition].append(uses[name] > 1)
    sharing = sum(2 * sum(own) > len(own) for own in shared.values())
    return sharing >= 2 and 2 * sharing >= len(shared)


def _refuse_mixed_conditions(
    table: Table, unit: Sequence[str], factors: Sequence[str], units: Sequence[list[int]]
) -> None:
    for factor in factors:
        cells, keys = table.cells(factor), _keys(table, [factor])
        for first, *others in units:
            for row in (row for row in others if keys[row] != keys[first]):
                cause = (
                    f"{unit[-1]} {label(table.cells(unit[-1])[row])} has {label(cells[row])!r} "
                    f"here, but {label(cells[first])!r} in row {table.numbers[first]}. A unit must "
                    f"have one condition. If these are two units, give --unit "
                    f"{as_option([factor, *unit])}."
                )
                raise table.error(row, factor, cause)


def _warn_of_pooled_blocks(
    table: Table, unit: Sequence[str], blocks: Sequence[str], units: Sequence[list[int]]
) -> None:
    for block in blocks:
        keys = _keys(table, [block])
        if pooled := sum(len({keys[row] for row in rows}) > 1 for rows in units):
            table.note(
                f"warning: for {counted(pooled, 'unit')}, readings from more than one {block} were "
                f"averaged. If each {block} has its own units, give --unit "
                f"{as_option([block, *unit])}."
            )
