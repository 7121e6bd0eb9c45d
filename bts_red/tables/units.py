"""Several readings of one pot or run, as one replicate."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bts_red._words import counted
from bts_red.tables.cells import fold, label, parse_number
from bts_red.tables.markers import bounded
from bts_red.tables.table import Table


def merge_units(table: Table, unit: str, factors: Sequence[str], values: Sequence[str]) -> Table:
    """A row for each `unit`, with the mean of its readings in the columns `values`."""
    names = [label(cell) for cell in table.cells(unit)]
    table.require(unit, np.array([not name for name in names]))
    groups = defaultdict(list)
    for row, name in enumerate(names):
        groups[name].append(row)
    for factor in factors:
        cells = table.cells(factor)
        keys = [parse_number(label(cell), ".") or fold(cell) for cell in cells]
        for name, (first, *others) in groups.items():
            for row in (row for row in others if keys[row] != keys[first]):
                cause = (
                    f"{unit} {name} has {label(cells[row])!r} here, but {label(cells[first])!r} in "
                    f"row {table.numbers[first]}. A unit must have one condition, and a name of "
                    "its own."
                )
                raise table.error(row, factor, cause)
    merged = table.subset([rows[0] for rows in groups.values()])
    padded = [[*row, *[None] * (len(table.header) - len(row))] for row in merged.rows]
    for column in values:
        (readings, sides), place = table.readings(column), table.position(column)
        for cells, rows in zip(padded, groups.values()):
            if len(found := readings[rows][~np.isnan(readings[rows])]):
                if np.ptp(sides[rows]) > 1:
                    cause = f"this {unit} has readings past both limits, which have no mean."
                    raise table.error(rows[0], column, cause)
                cells[place] = bounded(float(found.mean()), sides[rows].sum())
    merged.rows = list(padded)
    merged.notes.append(
        f"Averaged {counted(len(table), 'row')} into one for each {unit}: {len(groups)}."
    )
    return merged
