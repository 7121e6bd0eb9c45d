"""From a table to lines of results, in a campaign's terms."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from bts_red._checks import InputError
from bts_red.campaign.journal import State
from bts_red.factors.space import Condition
from bts_red.tables.cells import is_number, label
from bts_red.tables.layout import Layout, free_name
from bts_red.tables.table import Table


class Line(NamedTuple):
    """One result as the table gives it. Of the response, only the columns `given` are meant."""

    row: int
    id: str
    condition: Condition
    response: tuple[float | None, ...]
    given: tuple[bool, ...]
    n: int
    sd: float | None
    block: str | None
    extra: dict[str, Any]


def read_lines(
    table: Table, state: State, layout: Layout | None, correct: bool, ignored: Collection[str] = ()
) -> list[Line]:
    """The results of `table`. Without a `layout`, each row is a replicate of all responses."""
    space, block = state.design.space, state.design.block
    named = [*space.names, *state.columns, *filter(None, [block])]
    ids = read_ids(table, named)
    present = [f for f in space.factors if table.has(f.name) or (f.past is None and not any(ids))]
    columns = [f.read(table) if f in present else [None] * len(table) for f in space.factors]
    conditions = list(zip(*columns))
    blocks = (
        [None] * len(table)
        if not (block and table.has(block))
        else list(map(label, table.cells(block)))
    )

    layouts = _layouts(table, state, layout)
    parts = {j: part.read(table, [f.name for f in present]) for j, part in layouts.items()}
    cells = {j: [table.cells(name) for name in part.response] for j, part in layouts.items()}
    used = [
        *named,
        *ignored,
        free_name("id", named),
        *(c for part in layouts.values() for c in part.columns),
    ]
    extras = _other_columns(table, used)
    first, wide = next(iter(parts.values())), len(next(iter(cells.values())))
    means = {j: part["mean"].tolist() for j, part in parts.items()}
    lines = []
    for index, (row, n, sd) in enumerate(zip(*(first[key].tolist() for key in ("row", "n", "sd")))):
        response: list[float | None] = [None] * len(state.columns)
        given = [False] * len(state.columns)
        any_value = not all(math.isnan(values[index]) for values in means.values())
        for j, values in means.items():
            response[j] = None if math.isnan(values[index]) else values[index]
            cell = cells[j][index % wide][row]
            # A frame has no blank but NaN. Beside a value, that withdraws nothing unless asked to.
            given[j] = bool(label(cell)) or (is_number(cell) and (correct or not any_value))
        identifier = ids[row] and (f"{ids[row]}.{index % wide + 1}" if index % wide else ids[row])
        spread = None if math.isnan(sd) else sd
        values_told = (tuple(response), tuple(given), n, spread)
        lines.append(
            Line(row, identifier, conditions[row], *values_told, blocks[row] or None, extras[row])
        )
    return lines


def read_ids(table: Table, taken: Collection[str]) -> list[str]:
    """Each row's id, or "". A column that is one of the user's names `taken` holds none."""
    column = free_name("id", taken)
    own = {table.position(name) for name in taken if name in table.header}
    if not table.has(column) or table.position(column) in own:
        return [""] * len(table)
    return [label(cell).upper() for cell in table.cells(column)]


def _layouts(table: Table, state: State, layout: Layout | None) -> dict[int, Layout]:
    """How to read each response column that the table has."""
    columns, targets = state.columns, state.design.targets
    if layout is not None:
        if list(targets.responses[targets.main]) != columns[:1] or len(targets.objectives) > 1:
            raise InputError(
                f"This campaign measures {targets.columns}, so each replicate needs a row of its "
                "own with those columns; wide and summary layouts cannot hold them."
            )
        return {0: layout}
    # A column may be left out once it is known to be no slip: it has results, or was added later.
    known = {
        j for r in state.records for j, value in enumerate(r.response or ()) if value is not None
    }
    known |= set(range(state.settings.get("first_columns", len(columns)), len(columns)))
    found = {j for j, name in enumerate(columns) if table.has(name)}
    for j, name in enumerate(columns):
        needed = len(targets.responses) == 1 or j not in known or not found
        if j not in found and name in targets.columns and needed:
            table.position(name)
    return {j: Layout([columns[j]]) for j in sorted(found)}


def _other_columns(table: Table, used: Collection[str]) -> list[dict[str, Any]]:
    """What each row holds in the columns that we do not use."""
    taken = {place for name in used for place in table.positions(name)}
    names: dict[int, str] = {}
    for place, name in enumerate(table.header):
        if name and place not in taken:
            names[place] = free_name(name, names.values())
    return [
        {name: _storable(row[j]) for j, name in names.items() if j < len(row) and label(row[j])}
        for row in table.rows
    ]


def _storable(cell: Any) -> Any:
    if is_number(cell) and math.isfinite(cell):
        return int(cell) if cell == int(cell) else float(cell)
    # Workbooks cannot hold control characters, and the export must always be writable.
    return "".join(c if c >= " " or c in "\n\t" else " " for c in str(cell))
