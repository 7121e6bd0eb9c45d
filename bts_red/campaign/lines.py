"""From a table to lines of results, in a campaign's terms."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from bts_red._checks import InputError
from bts_red.campaign.columns import refuse_renamed, response_columns
from bts_red.campaign.journal import State
from bts_red.factors.space import Condition
from bts_red.tables.cells import is_number, label
from bts_red.tables.layout import Layout, free_name
from bts_red.tables.markers import bounded
from bts_red.tables.reading import rounds_in
from bts_red.tables.stacking import require_columns
from bts_red.tables.table import Table
from bts_red.tables.wells import parse_well, well_name


class Line(NamedTuple):
    """One result as the table gives it. Of the response, only the columns `given` are meant.

    Those that are `marked` have a sign of failure, and not a blank.
    """

    row: int
    id: str
    condition: Condition
    response: tuple[float | None, ...]
    given: tuple[bool, ...]
    marked: tuple[bool, ...]
    n: int
    sd: float | None
    block: str | None
    extra: dict[str, Any]
    round: int | None


def read_lines(
    table: Table, state: State, layout: Layout | None, correct: bool, ignored: Collection[str] = ()
) -> list[Line]:
    """The results of `table`. Without a `layout`, each row is a replicate of all responses."""
    design, space = state.design, state.design.space
    named = [*space.names, *state.columns, *design.companions, *design.seat_columns]
    ids = read_ids(table, named)
    used = [*named, *ignored, free_name("id", named), *(layout.columns if layout else ())]
    extras = _other_columns(table, used)
    others = list(dict.fromkeys(name for extra in extras for name in extra))
    placed = any(ids) or (design.plate is not None and table.has("well"))
    present = [
        f
        for f in space.factors
        if table.has(f.name) or (f.past is None and not (placed or f.conditional))
    ]
    for factor in space.factors if not placed else ():
        if factor not in present:
            refuse_renamed(table, factor.name, others)
    needed = [factor.name for factor in present]
    if not all(map(table.has, needed)):
        require_columns(table, needed, layout.response if layout else state.columns[:1])
    columns = [f.read(table) if f in present else [None] * len(table) for f in space.factors]
    conditions, rounds = list(zip(*columns)), rounds_in(table, named)
    blocks = [""] * len(table)
    if design.block and table.has(design.block):
        blocks = list(map(label, table.cells(design.block)))
    for name, values in _known_columns(table, state).items():
        for extra, value in zip(extras, values):
            extra.update({} if value is None else {name: value})

    measured = [*state.columns, *(layout.response if layout else ())]
    if (
        placed
        and not others
        and any(map(table.has, design.companions))
        and not any(map(table.has, measured))
    ):
        table = replace(table, header=[*table.header, state.columns[0]])  # they come first
    layouts = _layouts(table, state, layout, others)
    parts = {j: part.read(table, needed) for j, part in layouts.items()}
    cells = {j: [table.cells(name) for name in part.response] for j, part in layouts.items()}
    first, wide = next(iter(parts.values())), len(next(iter(cells.values())))
    means = {
        j: list(map(bounded, part["mean"].tolist(), part["side"])) for j, part in parts.items()
    }
    lines = []
    for index, (row, n, sd) in enumerate(zip(*(first[key].tolist() for key in ("row", "n", "sd")))):
        response: list[float | None] = [None] * len(state.columns)
        given, marked = [False] * len(response), [False] * len(response)
        any_value = not all(math.isnan(values[index]) for values in means.values())
        waits = any(table.is_pending(own[index % wide][row]) for own in cells.values())
        for j, values in means.items():
            response[j] = None if math.isnan(values[index]) else values[index]
            cell = cells[j][index % wide][row]
            if table.is_pending(cell) or (waits and not label(cell)):
                continue  # Beside a word such as PENDING, a frame's NaN is a blank too.
            marked[j] = response[j] is None and (is_number(cell) or bool(label(cell)))
            # A frame has no blank but NaN. Beside a value, that withdraws nothing unless asked to.
            given[j] = bool(label(cell)) or (is_number(cell) and (correct or not any_value))
        identifier = ids[row] and (f"{ids[row]}.{index % wide + 1}" if index % wide else ids[row])
        told = tuple(response), tuple(given), tuple(marked), n, None if math.isnan(sd) else sd
        where = blocks[row] or None, extras[row], rounds[row]
        lines.append(Line(row, identifier, conditions[row], *told, *where))
    return lines


def read_ids(table: Table, taken: Collection[str]) -> list[str]:
    """Each row's id, or "". A column that is one of the user's names `taken` holds none."""
    column = free_name("id", taken)
    own = {table.position(name) for name in taken if name in table.header}
    if not table.has(column) or table.position(column) in own:
        return [""] * len(table)
    return [label(cell).upper() for cell in table.cells(column)]


def _layouts(
    table: Table, state: State, layout: Layout | None, others: Collection[str]
) -> dict[int, Layout]:
    """How to read each response column that the table has."""
    columns, targets = state.columns, state.design.targets
    if layout is None:
        return {j: Layout([columns[j]]) for j in response_columns(table, state, others)}
    if list(targets.responses[targets.main]) != columns[:1] or len(targets.objectives) > 1:
        raise InputError(
            f"This campaign measures {targets.columns}, so each replicate needs a row of its "
            "own with those columns; wide and summary layouts cannot hold them."
        )
    return {0: layout}


def _known_columns(table: Table, state: State) -> dict[str, list[Any]]:
    """The wells, companions and crossed blocks of the results, checked, with None for a blank."""
    design = state.design
    columns: dict[str, list[Any]] = {
        name: [None if math.isnan(v) else _storable(v) for v in table.quantities(name, blanks=True)]
        for name in filter(table.has, design.companions)
    }
    for name in filter(table.has, design.crossed):
        columns[name] = [_storable(label(cell)) or None for cell in table.cells(name)]
    if design.plate is not None and table.has("well"):
        wells = columns["well"] = []
        for row, cell in enumerate(table.cells("well")):
            place = parse_well(cell)
            if label(cell) and not (place and design.plate.holds(place)):
                cause = f"{label(cell)!r} is not a well of a plate of {design.plate}."
                raise table.error(row, "well", cause)
            wells.append(place and well_name(place))
    return columns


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
