"""One stored result, and what a list of them means to a model."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from bts_red.study.results import Observation
from bts_red.study.targets import Targets

OUR_ID = re.compile(r"R(?P<round>\d+)-(?P<place>\d+)(-(?P<tag>[A-Z]{5}))?")


class Record(NamedTuple):
    """One replicate, or a summary of `n` with the `sd` of the first response column.

    `status` is pending, done, failed, discarded, excluded, or corrected for a value since replaced.
    `response` has a number or None for each response column, and `extra` the user's other columns.
    """

    id: str
    round: int
    status: str
    condition: tuple[Any, ...]
    proposed: tuple[Any, ...] | None = None
    response: tuple[float | None, ...] | None = None
    n: int = 1
    sd: float | None = None
    reason: str | None = None
    block: str | None = None
    extra: dict[str, Any] | None = None


def outcome_of(
    response: Sequence[float | None] | None, targets: Targets, columns: Sequence[str]
) -> str:
    """A run is done if it gives any response whole, and else failed."""
    known = {name for name, value in zip(columns, response or ()) if value is not None}
    return "done" if any(known >= set(w) for w in targets.responses.values()) else "failed"


def observations_of(
    records: Iterable[Record], targets: Targets, columns: Sequence[str]
) -> dict[str, list[Observation]]:
    """Each response's results. A failed run counts for all, and a gap in one response for none."""
    records, observations = [r for r in records if r.status in ("done", "failed")], {}
    for name, weights in targets.responses.items():
        terms, rows = [(columns.index(column), w) for column, w in weights.items()], []
        for r in records:
            values = [(r.response[j] if r.response else None, w) for j, w in terms]
            whole = all(value is not None for value, _ in values)
            if whole or r.status == "failed":
                mean = sum(w * (value or 0.0) for value, w in values) if whole else math.nan
                spread = r.sd is not None and [j for j, _ in terms] == [0]
                var = (terms[0][1] * (r.sd or 0.0)) ** 2 if spread else math.nan
                rows.append(Observation(r.condition, mean, var, r.n, r.round, r.block, r.id))
        observations[name] = rows
    return observations
