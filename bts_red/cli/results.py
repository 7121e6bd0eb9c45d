"""A file of results alone, read for `inspect` and `suggest`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from bts_red._words import counted
from bts_red.cli import shared
from bts_red.cli.commas import rejoined
from bts_red.cli.opening import (
    check_stack_options,
    list_with_layout,
    open_results,
    open_stacked,
    table_with_layout,
)
from bts_red.study.results import BLANK_COVARIATE, Observation, count_flaw
from bts_red.tables.categories import near_match_warnings
from bts_red.tables.cells import find, fold, label
from bts_red.tables.exports import Export
from bts_red.tables.layout import Layout
from bts_red.tables.markers import bounded
from bts_red.tables.reading import rounds_in
from bts_red.tables.stacking import require_columns
from bts_red.tables.table import Table
from bts_red.tables.units import merge_units
from bts_red.tables.unused import without_unused
from bts_red.tables.wells import place_in


class Results(NamedTuple):
    """Each row's condition, and each response in the form of `Layout.read` and as observations."""

    conditions: pd.DataFrame
    frames: dict[str, pd.DataFrame]
    observations: dict[str, list[Observation]]
    blocks: list[str]
    out_of: str | int | None


def read_results(
    file: Path,
    factors: list[str],
    responses: Mapping[str, Sequence[str]],
    *,
    categorical: list[str],
    sd: str | None,
    sem: str | None,
    count: str | None,
    unit: list[str],
    stack: list[str],
    block: list[str],
    covariates: list[str],
    out_of: str | None,
    layout: Path | None,
    grid: list[int],
    **reading: Any,
) -> Results:
    """`responses` has the columns of each. Summary columns are those of the first."""
    values = [column for columns in responses.values() for column in columns]
    spreads = list(filter(None, (sd, sem, None if count and count.isdecimal() else count)))
    companions = [*covariates, *filter(None, [None if out_of and out_of.isdecimal() else out_of])]
    for name in (name for name in companions if find(name, [*factors, *values])):
        option = "--covariate" if name in covariates else "--out-of"
        raise click.ClickException(
            f"{name!r} is a factor or a response, so it cannot also be given as {option}."
        )
    blocks = [name for j, name in enumerate(block) if fold(name) not in map(fold, block[:j])]
    others = [*companions, *unit, *blocks]
    if stack:
        check_stack_options(values, layout=layout, grid=grid, sd=sd, sem=sem, count=count)
        table, factors = open_stacked(file, stack, factors, values[0], others, **reading)
    else:
        table = open_results(
            file,
            [*factors, *others],
            [*values, *spreads],
            lambda grids: table_with_layout(grids, layout, factors, values, others, grid),
            letters=[*factors, *others, *values, *spreads],
            must_be_grids=bool(layout or grid),
            of_list=None
            if layout is None or grid
            else lambda wells: list_with_layout(wells, layout, factors, values, others, bool(unit)),
            **reading,
        )
    require_columns(table, factors, values)
    labels = among(factors, "--categorical", categorical)
    table = without_unused(table, factors, labels)
    if table.is_of_plates and table.has("plate") and not find("plate", factors):
        blocks = blocks or ["plate"]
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
            and not unit
            and len(responses[main]) == 1
        ):
            layouts[main] = Layout(responses[main], export.names["sd"], None, export.names["n"])
    if unit:
        table = merge_units(table, unit, factors, values, blocks)
    frames = {name: layout.read(table, factors) for name, layout in layouts.items()}
    trials = shared.count_or_column(out_of, table)
    frames[main] = _as_shares(frames[main], table, responses[main], trials)
    conditions = pd.DataFrame({name: table.factor(name, name in labels) for name in factors})
    for name, column in conditions.select_dtypes("number").items():
        if (column == column.round()).all() and column.abs().max() < 1e15:
            conditions[name] = column.astype(int)
    for name, frame in frames.items():
        if frame["mean"].isna().all():
            short = len(table) > 0 and max(map(len, table.rows)) < len(table.header)
            hint = " Its header is longer than its rows: put a name that has a comma in quotes."
            raise click.ClickException(
                f"{table.source} has no result in {list(responses[name])}."
                + hint * (short and table.delimiter == ",")
            )
    found = frames[main].dropna(subset="mean")
    tested = len(conditions.iloc[found["row"]].drop_duplicates())
    missing = len(frames[main]) - len(found)
    read = f"Read {counted(found['n'].sum(), 'value')} at {counted(tested, 'condition')}"
    if past := int((found["side"] != 0).sum()):
        read += f", {past} of them past a limit"
    for name in (name for name in blocks if name not in factors):
        table.notes += near_match_warnings(name, list(map(label, table.cells(name))))
    taken = [*factors, *others, *values, *spreads]
    runs = _runs(table, conditions, export, blocks, covariates, taken)
    observations = _observations(table, runs, frames, layouts, export, covariates)
    shared.say([*table.notes, f"{read}; {missing} missing."])
    return Results(conditions, frames, observations, blocks, trials)


def among(factors: Sequence[str], option: str, names: Sequence[str]) -> list[str]:
    """The `factors` that an `option` lists as `names`, in their own spelling."""
    (names,) = rejoined([names], [factors])
    for name in names:
        if len(find(name, factors)) != 1:
            raise click.BadParameter(
                f"{name!r} is not among the factors {list(factors)}.", param_hint=option
            )
    return [factors[find(name, factors)[0]] for name in names]


def _as_shares(
    frame: pd.DataFrame, table: Table, columns: Sequence[str], out_of: str | int | None
) -> pd.DataFrame:
    if out_of is None:
        return frame
    k, rows = frame["mean"].to_numpy(), frame["row"].to_numpy()
    n = (
        table.quantities(out_of, blanks=True)[rows]
        if isinstance(out_of, str)
        else 0 * rows + out_of
    )
    for index in np.flatnonzero(~np.isnan(k)).tolist():
        if flaw := count_flaw(k[index], n[index], frame["n"].iloc[index]):
            name = str(out_of) if flaw.of_trials else columns[index % len(columns)]
            raise table.error(rows[index], name, flaw.cause)
    return frame.assign(mean=k / n.clip(1), trials=np.nan_to_num(n).clip(1).astype(int))


def _runs(
    table: Table,
    conditions: pd.DataFrame,
    export: Export | None,
    blocks: Sequence[str],
    covariates: Sequence[str],
    taken: Sequence[str],
) -> list[Observation]:
    """What each row says besides its results."""
    rounds = rounds_in(table, taken) if export is None else table.quantities(export.names["round"])
    names = [[label(cell) or None for cell in table.cells(name)] for name in blocks]
    seats = [
        n
        for n in ("well", "row", "column", "col")
        if len(table.positions(n)) == 1 and not find(n, taken)
    ]
    columns = [table.cells(name) for name in seats]
    beside = [table.quantities(name, blanks=True).tolist() for name in covariates]
    return [
        Observation(
            condition,
            math.nan,
            math.nan,
            1,
            round=int(number or 0),
            block=names[0][row] if names else None,
            id=f"row {table.numbers[row]}",
            place=place_in(dict(zip(seats, (c[row] for c in columns)))) if seats else None,
            covariates=tuple(column[row] for column in beside),
            crossed=tuple(column[row] for column in names[1:]),
        )
        for row, (condition, number) in enumerate(
            zip(conditions.itertuples(index=False, name=None), rounds)
        )
    ]


def _observations(
    table: Table,
    runs: Sequence[Observation],
    frames: Mapping[str, pd.DataFrame],
    layouts: Mapping[str, Layout],
    export: Export | None,
    covariates: Sequence[str],
) -> dict[str, list[Observation]]:
    """A marker such as NA is a failure of that response. A blank is a run not made."""
    observations: dict[str, list[Observation]] = {}
    for name, frame in frames.items():
        columns, found = layouts[name].response, observations.setdefault(name, [])
        cells = [table.measured_cells(column) for column in columns]
        failed = (
            []
            if export is None
            else [fold(s) == "failed" for s in table.cells(export.names["status"])]
        )
        for index, (row, mean, sd, n, side, *trials) in enumerate(frame.itertuples(index=False)):
            place, run = index % len(columns), runs[row]
            if math.isnan(mean) and not (label(cells[place][row]) or (failed and failed[row])):
                continue
            for column, value in zip(covariates, run.covariates):
                if math.isnan(value) and not math.isnan(mean):
                    raise table.error(row, column, BLANK_COVARIATE)
            where = run.id + f", column {columns[place]}" * (len(columns) > 1)
            found.append(
                run._replace(mean=bounded(mean, side), var=sd**2, n=n, id=where, trials=sum(trials))
            )
    return observations
