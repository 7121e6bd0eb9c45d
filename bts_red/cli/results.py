"""A file of results alone, read for `inspect` and `suggest`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd

from bts_red._words import counted
from bts_red.cli import shared
from bts_red.study.results import Observation
from bts_red.tables.cells import find, label
from bts_red.tables.exports import Export
from bts_red.tables.layout import Layout
from bts_red.tables.reading import read_table
from bts_red.tables.table import Table
from bts_red.tables.units import merge_units


class Results(NamedTuple):
    """Each row's condition, and each response in the form of `Layout.read` and as observations."""

    conditions: pd.DataFrame
    frames: dict[str, pd.DataFrame]
    observations: dict[str, list[Observation]]


def read_results(
    file: Path,
    factors: list[str],
    responses: Mapping[str, Sequence[str]],
    *,
    categorical: list[str],
    sd: str | None,
    sem: str | None,
    count: str | None,
    unit: str | None,
    block: str | None,
    **reading: Any,
) -> Results:
    """`responses` has the columns of each. Summary columns are those of the first."""
    values = [column for columns in responses.values() for column in columns]
    spreads = list(filter(None, (sd, sem, None if count and count.isdecimal() else count)))
    names = [*factors, *filter(None, (unit, block))]
    table = read_table(
        file, names, [*values, *spreads], letters=[*names, *values, *spreads], **reading
    )
    layouts = {name: Layout(columns) for name, columns in responses.items()}
    main = next(iter(layouts))
    layouts[main] = Layout(responses[main], sd, sem, shared.count_or_column(count, table))
    if (export := Export.of(table)) is not None:
        if skipped := int((~export.live).sum()):
            table.notes.append(
                f"This is a campaign's export; left out {counted(skipped, 'row')} that no longer "
                "count or have no result."
            )
        table = table.subset(export.live.nonzero()[0].tolist())
        if (
            {"n", "sd"} <= set(export.names)
            and count is None
            and unit is None
            and len(responses[main]) == 1
        ):
            layouts[main] = Layout(responses[main], export.names["sd"], None, export.names["n"])
    if unit is not None:
        table = merge_units(table, unit, factors, values)
    frames = {name: layout.read(table, factors) for name, layout in layouts.items()}
    labels = among(factors, "--categorical", categorical)
    conditions = pd.DataFrame({name: table.factor(name, name in labels) for name in factors})
    for name, column in conditions.select_dtypes("number").items():
        if (column == column.round()).all() and column.abs().max() < 1e15:
            conditions[name] = column.astype(int)
    for name, frame in frames.items():
        if frame["mean"].isna().all():
            raise click.ClickException(f"{table.source} has no result in {list(responses[name])}.")
    found = frames[main].dropna(subset="mean")
    tested = len(conditions.iloc[found["row"]].drop_duplicates())
    missing = len(frames[main]) - len(found)
    read = f"Read {counted(found['n'].sum(), 'value')} at {counted(tested, 'condition')}"
    observations = _observations(table, conditions, frames, layouts, export, block)
    shared.say([*table.notes, f"{read}; {missing} missing."])
    return Results(conditions, frames, observations)


def among(factors: Sequence[str], option: str, names: Sequence[str]) -> list[str]:
    for name in names:
        if len(find(name, factors)) != 1:
            raise click.BadParameter(
                f"{name!r} is not among the factors {list(factors)}.", param_hint=option
            )
    return [factors[find(name, factors)[0]] for name in names]


def _observations(
    table: Table,
    conditions: pd.DataFrame,
    frames: Mapping[str, pd.DataFrame],
    layouts: Mapping[str, Layout],
    export: Export | None,
    block: str | None,
) -> dict[str, list[Observation]]:
    """A run failed if it has no response and a marker such as NA. A blank is a run not made."""
    rows = list(conditions.itertuples(index=False, name=None))
    rounds = (
        [0] * len(table)
        if export is None
        else table.quantities(export.names["round"]).astype(int).tolist()
    )
    blocks = (
        [None] * len(table)
        if block is None
        else [label(cell) or None for cell in table.cells(block)]
    )
    measured = {name: set(frame["row"][frame["mean"].notna()]) for name, frame in frames.items()}
    observations: dict[str, list[Observation]] = {}
    for name, frame in frames.items():
        columns, found = layouts[name].response, observations.setdefault(name, [])
        cells = [table.cells(column) for column in columns]
        elsewhere = set().union(*(done for other, done in measured.items() if other != name))
        for index, (row, mean, sd, n) in enumerate(frame.itertuples(index=False)):
            place = index % len(columns)
            failed = (export is not None or label(cells[place][row])) and row not in elsewhere
            if failed or not math.isnan(mean):
                where = f"row {table.numbers[row]}" + f", column {columns[place]}" * (
                    len(columns) > 1
                )
                found.append(
                    Observation(rows[row], mean, sd**2, n, rounds[row], blocks[row], where)
                )
    return observations
