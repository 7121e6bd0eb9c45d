"""An export told to a campaign: rows that it does not have move in whole."""

import math
from collections import Counter

import numpy as np

from bts_red.campaign.journal import State
from bts_red.campaign.lines import Line, read_lines
from bts_red.campaign.records import Record, flaws_of, outcome_of
from bts_red.tables.cells import label
from bts_red.tables.exports import Export
from bts_red.tables.table import Table


def move_in(
    state: State, table: Table, export: Export, correct: bool
) -> tuple[list[Line], Counter[str]]:
    """Store the new rows with their rounds and states, and count them.

    It returns the rows that are left to tell in the usual way: those with an id that the campaign
    has, unless they are history.
    """
    space, names, known = state.design.space, export.names, state.current
    proposals = [f"proposed {name}" for name in space.names]
    lines = _with_summaries(
        read_lines(table, state, None, correct, [*names.values(), *proposals]), table, export
    )
    rounds = table.quantities(names["round"])
    for row in ((rounds < 0) | (rounds != rounds.round()) | (rounds > 1e9)).nonzero()[0]:
        raise table.error(
            int(row), names["round"], f"{rounds[row]:g} is not the number of a round."
        )
    # Another campaign's rounds are not this one's, so they go after them.
    last, foreign = state.last_round()[0], known and not any(line.id in known for line in lines)
    rounds = rounds.astype(int) + (last + 1 - int(rounds.min()) if foreign else 0)
    reasons = table.cells(names["reason"]) if "reason" in names else [None] * len(table)
    planned = [table.cells(name) if table.has(name) else [None] * len(table) for name in proposals]

    records, left, seen, present = [], [], set(), list(filter(table.has, space.names))
    for line, status in zip(lines, export.status.tolist()):
        if status not in ("excluded", "corrected"):  # a result may have been filled in
            status = outcome_of(line.response, state.design.targets, state.columns, status)
        if status == "done" and set(line.response) == {None}:
            status = "failed"
        if not line.id or line.id in known or (line.id in seen and status != "corrected"):
            # A blank in an export is a failure only where its status says so.
            marked = tuple(mark and status == "failed" for mark in line.marked)
            told = status == "failed" or set(line.response) != {None}
            left += [line._replace(marked=marked)] * (
                told and status not in ("excluded", "corrected")
            )
            continue
        seen |= set() if status == "corrected" else {line.id}
        condition = tuple(
            f.past if value is None and not f.conditional else value
            for f, value in zip(space.factors, space.with_none(line.condition, present))
        )
        for name in space.lacking(space.settled(condition)):
            table.require(name, np.arange(len(table)) == line.row)
        cells = [column[line.row] for column in planned]
        proposed = None
        if any(map(label, cells)):
            proposed = tuple(
                f.check(label(c)) if label(c) else v
                for f, c, v in zip(space.factors, cells, condition)
            )
        waits = status in ("pending", "discarded") and set(line.response) == {None}
        response = None if waits else line.response
        details = (
            line.n,
            line.sd,
            label(reasons[line.row]) or None,
            line.block,
            line.extra or None,
        )
        records.append(
            Record(line.id, int(rounds[line.row]), status, condition, proposed, response, *details)
        )
        for name, cause in flaws_of(records[-1], state.design, state.columns, covariates=False):
            raise table.error(line.row, name, cause)
    state.transaction.save(records)
    for number in sorted({record.round for record in records if record.round > last}):
        state.transaction.add_round(number, None)
    counts = Counter[str]()
    for record in records:
        if record.status in ("done", "failed"):
            counts["added" if record.status == "done" else "failed"] += record.n
    return left, counts


def _with_summaries(lines: list[Line], table: Table, export: Export) -> list[Line]:
    if not {"n", "sd"} <= set(export.names):
        return lines
    counts, spreads = (table.results(export.names[key]) for key in ("n", "sd"))
    for row in ((counts < 1) | (counts % 1 > 0) | (spreads < 0)).nonzero()[0]:
        raise table.error(int(row), export.names["n"], "this is no count with a spread.")
    return [
        line._replace(n=1 if math.isnan(n) else int(n), sd=None if math.isnan(sd) else sd)
        for line, n, sd in zip(lines, counts.tolist(), spreads.tolist())
    ]
