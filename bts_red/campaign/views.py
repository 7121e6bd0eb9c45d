"""A campaign's records as the frames that users see."""

import math
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from bts_red.campaign.storage import Record
from bts_red.factors.space import Space
from bts_red.tables.layout import free_name, with_columns


def work_frame(
    records: Sequence[Record], space: Space, responses: Sequence[str], run_sheet: bool
) -> pd.DataFrame:
    """A row for each replicate with an empty response, or for each condition with its count."""
    if run_sheet:
        frame = space.frame([record.condition for record in records])
        frame[list(responses)] = math.nan
        frame.insert(0, free_name("id", frame.columns), [record.id for record in records])
        return frame
    counts = Counter(record.condition for record in records)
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


def export_frame(records: Sequence[Record], space: Space, responses: Sequence[str]) -> pd.DataFrame:
    frame = work_frame(records, space, responses, run_sheet=True)
    for j, name in enumerate(responses):
        frame[name] = pd.Series([r.response and r.response[j] for r in records], dtype=float)
    extra = {
        key: [getattr(r, key) for r in records] for key in ("round", "status", "reason", "n", "sd")
    }
    for j, name in enumerate(space.names):
        extra[f"proposed {name}"] = [r.proposed and r.proposed[j] for r in records]
    return with_columns(frame, extra)
