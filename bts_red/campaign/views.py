"""A campaign's records as the frames that users see."""

import json
import math
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from bts_red.campaign.journal import State
from bts_red.campaign.records import Record
from bts_red.factors.space import Condition, Space
from bts_red.tables.layout import free_name, with_columns


def work_frame(records: Sequence[Record], state: State, run_sheet: bool) -> pd.DataFrame:
    """A row for each replicate with an empty response, or for each condition with its count."""
    if run_sheet:
        return _sheet(records, state, state.design.targets.columns)
    return counts_frame([record.condition for record in records], state.design.space)


def counts_frame(runs: Sequence[Condition], space: Space) -> pd.DataFrame:
    counts = Counter(runs)
    conditions = sorted(counts, key=lambda c: [f.number(v) for f, v in zip(space.factors, c)])
    return with_columns(space.frame(conditions), {"n": [counts[c] for c in conditions]})


def status_frame(records: Sequence[Record]) -> pd.DataFrame:
    states = ["done", "failed", "pending"]
    rows = []
    for number in sorted({record.round for record in records}):
        own = [r for r in records if r.round == number and r.status in states]
        counts = [sum(r.n for r in own if r.status == state) for state in states]
        rows.append([number, len({r.condition for r in own}), *counts])
    return pd.DataFrame(rows, columns=["round", "conditions", *states])


def export_frame(state: State) -> pd.DataFrame:
    records = state.records
    frame = _sheet(records, state, state.columns)
    for j, name in enumerate(state.columns):
        frame[name] = pd.Series([r.response and r.response[j] for r in records], dtype=float)
    ours = {
        key: [getattr(r, key) for r in records] for key in ("round", "status", "reason", "n", "sd")
    }
    for j, name in enumerate(state.design.space.names):
        ours[f"proposed {name}"] = [r.proposed and r.proposed[j] for r in records]
    frame = with_columns(frame, ours)
    # A reader finds our columns by their underscores, so a kept column of such a name is renamed.
    kept = {
        f"{name} (told)" if name.casefold().rstrip("_") in ("id", *ours) else name: [
            (record.extra or {}).get(name) for record in records
        ]
        for name in dict.fromkeys(name for record in records for name in record.extra or ())
    }
    return with_columns(frame, kept)


def changes_frame(state: State) -> pd.DataFrame:
    rows = []
    for number, kind, details in state.transaction.changes():
        if kind == "amend":
            for key, pair in details.items():
                old, new = (json.dumps(value, ensure_ascii=False) for value in pair)
                rows.append((number, kind, key, f"from {old:.200} to {new:.200}"))
        else:
            rows.append((number, kind, ", ".join(details["ids"]), details["reason"] or ""))
    return pd.DataFrame(rows, columns=["round", "action", "subject", "detail"])


def _sheet(records: Sequence[Record], state: State, responses: Sequence[str]) -> pd.DataFrame:
    frame = state.design.space.frame([record.condition for record in records])
    frame[list(responses)] = math.nan
    if (block := state.design.block) is not None:
        labels = [record.block for record in records]
        numbered = all(name and name.isdecimal() and str(int(name)) == name for name in labels)
        frame.insert(0, block, [int(name or 0) for name in labels] if numbered else labels)
    frame.insert(0, free_name("id", [*frame.columns, *state.columns]), [r.id for r in records])
    return frame
