"""A campaign's records as the frames that users see."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bts_red._words import listed, show
from bts_red.campaign.journal import State
from bts_red.campaign.records import Record
from bts_red.factors.literals import is_literal, spelled
from bts_red.factors.space import Condition, Space
from bts_red.study.design import Design
from bts_red.tables.cells import find
from bts_red.tables.layout import free_name, with_columns
from bts_red.tables.markers import side_of


def work_frame(records: Sequence[Record], state: State, run_sheet: bool) -> pd.DataFrame:
    """A row for each replicate with its results so far, or for each condition with its count."""
    records = [r._replace(condition=state.design.space.settled(r.condition)) for r in records]
    if run_sheet:
        return _sheet(records, state, state.design.targets.columns)
    return counts_frame([record.condition for record in records], state.design.space)


def counts_frame(runs: Sequence[Condition], space: Space) -> pd.DataFrame:
    counts = Counter(runs)
    conditions = sorted(counts, key=lambda c: [f.number(v) for f, v in zip(space.factors, c)])
    return with_columns(space.frame(conditions), {"n": [counts[c] for c in conditions]})


def status_frame(state: State, excluded: bool = False) -> pd.DataFrame:
    """With `excluded`, such runs get a column too, if there are any."""
    records, settled = state.records, state.design.space.settled
    excluded = excluded and any(record.status == "excluded" for record in records)
    states = ["done", "failed", "pending", *["excluded"] * excluded]
    rows = []
    for number in sorted({record.round for record in records}):
        own = [r for r in records if r.round == number and r.status in states]
        counts = [sum(r.n for r in own if r.status == state) for state in states]
        rows.append(
            [number, len({settled(r.condition) for r in own if r.status != "excluded"}), *counts]
        )
    return pd.DataFrame(rows, columns=["round", "conditions", *states])


def export_frame(state: State) -> pd.DataFrame:
    records = state.records
    frame = _sheet(records, state, state.columns)
    ours = {
        key: [getattr(r, key) for r in records] for key in ("round", "status", "reason", "n", "sd")
    }
    for j, name in enumerate(state.design.space.names):
        proposed = [r.proposed and r.proposed[j] for r in records]
        ours[f"proposed {name}"] = state.design.space.column(j, proposed)
    frame = with_columns(frame, ours)
    # A reader finds our columns by their underscores, so a kept column of such a name is renamed.
    kept = {
        f"{name} (told)" if name.casefold().rstrip("_") in ("id", *ours) else name: [
            (record.extra or {}).get(name) for record in records
        ]
        for name in dict.fromkeys(name for record in records for name in record.extra or ())
        if not find(name, [*state.design.companions, *state.design.seat_columns[1:]])
    }
    return with_columns(frame, kept)


def shifts_frame(shifts: pd.DataFrame, design: Design) -> pd.DataFrame:
    """The `block_shifts` of a study. Several kinds of block each get a column of their own name."""
    if not design.crossed:
        return shifts.drop(columns="kind")
    ours = {key: shifts[key].rename(free_name(key, design.blocks)) for key in shifts}
    blocks = [shifts["block"].where(shifts["kind"] == name).rename(name) for name in design.blocks]
    return pd.concat([ours["response"], ours["round"], *blocks, ours["shift"], ours["sem"]], axis=1)


def changes_frame(state: State) -> pd.DataFrame:
    rows = []
    for number, kind, details in state.transaction.changes():
        if kind == "amend":
            rows += [(number, kind, key, _change(*pair)) for key, pair in details.items()]
        else:
            rows.append((number, kind, ", ".join(details["ids"]), details["reason"] or ""))
    return pd.DataFrame(rows, columns=["round", "action", "subject", "detail"])


def _change(old: Any, new: Any) -> str:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return f"from {_words(old):.200} to {_words(new):.200}"
    keys = [key for key in old | new if old.get(key) != new.get(key)]
    return " and ".join(f"{key} {_change(old.get(key), new.get(key))}" for key in keys)


def _words(value: Any) -> str:
    if value is None or value in ([], {}):
        return "none"
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key} {_words(item)}" for key, item in value.items()) + ")"
    if isinstance(value, list):
        return listed([spelled(v) if is_literal(v) else _words(v) for v in value], 20, ", ")
    return str(value).lower() if isinstance(value, bool) else show(value)


def _values(values: Sequence[Any]) -> pd.Series:
    """Numbers, unless some are past a limit, which are text such as "<0.05"."""
    if not any(map(side_of, values)):
        return pd.Series(values, dtype=float)
    cells = [math.nan if v is None else repr(v) if side_of(v) else v for v in values]
    return pd.Series(cells, dtype=object)


def _sheet(records: Sequence[Record], state: State, responses: Sequence[str]) -> pd.DataFrame:
    frame = state.design.space.frame([record.condition for record in records])
    for name in state.design.companions:
        frame[name] = pd.Series([record.number(name) for record in records], dtype=float)
    for name in responses:
        j = state.columns.index(name)
        frame[name] = _values([record.response and record.response[j] for record in records])
    if state.design.plate is not None:
        frame.insert(0, "well", [(record.extra or {}).get("well") for record in records])
    for block in reversed(state.design.blocks):
        labels = [r.block if block == state.design.block else r.text(block) for r in records]
        numbered = all(name and name.isdecimal() and str(int(name)) == name for name in labels)
        frame.insert(0, block, [int(name or 0) for name in labels] if numbered else labels)
    frame.insert(0, free_name("id", [*frame.columns, *state.columns]), [r.id for r in records])
    return frame
