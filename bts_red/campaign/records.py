"""One stored result, and what a list of them means to a model."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from bts_red._words import counted
from bts_red.study.design import Design
from bts_red.study.results import BLANK_COVARIATE, Observation, count_flaw
from bts_red.study.targets import Targets
from bts_red.tables.cells import fold, label
from bts_red.tables.markers import bounded, parse_result, side_of
from bts_red.tables.wells import place_in

OUR_ID = re.compile(r"R(?P<round>\d+)-(?P<place>\d+)(-(?P<tag>[A-Z]{5}))?")


class Record(NamedTuple):
    """One replicate, or a summary of `n` with the `sd` of the first response column.

    `status` is pending, done, failed, discarded, excluded, or corrected for a value since replaced.
    `response` has a number, a `Bound` or None for each response column. `extra` holds all other
    columns, the well, the covariates and the crossed blocks among them.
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

    @property
    def has_values(self) -> bool:
        return any(value is not None for value in self.response or ())

    @property
    def counts(self) -> bool:
        """Whether a model hears of it. A run that still awaits its objective may have others."""
        if self.status in ("pending", "discarded"):
            return self.has_values
        return self.status in ("done", "failed")

    def number(self, name: str) -> float | None:
        """One of the other columns, which may have been told before a setting named it."""
        value = parse_result(str(self._cell(name)))
        return None if side_of(value) else value

    def text(self, name: str) -> str | None:
        """The same for a column of names, such as those of blocks. None is a blank."""
        return label(self._cell(name)) or None

    def _cell(self, name: str) -> Any:
        extra = self.extra or {}
        return extra.get(name, next((v for k, v in extra.items() if fold(k) == fold(name)), ""))


def whole_responses(
    response: Sequence[float | None] | None, targets: Targets, columns: Sequence[str]
) -> set[str]:
    known = {name for name, value in zip(columns, response or ()) if value is not None}
    return {name for name, weights in targets.responses.items() if known >= set(weights)}


def outcome_of(
    response: Sequence[float | None] | None,
    targets: Targets,
    columns: Sequence[str],
    otherwise: str = "failed",
) -> str:
    """A run is done once it has all its objectives."""
    whole = whole_responses(response, targets, columns)
    return "done" if whole >= set(targets.objectives) else otherwise


def trials_of(record: Record, targets: Targets) -> float | None:
    return record.number(targets.out_of) if isinstance(targets.out_of, str) else targets.out_of


def flaws_of(
    record: Record, design: Design, columns: Sequence[str], covariates: bool = True
) -> Iterator[tuple[str, str]]:
    """Each column that keeps a record's values from being used, with the cause."""
    targets, values = design.targets, dict(zip(columns, record.response or ()))
    for name in design.covariates if covariates and record.has_values else ():
        if record.number(name) is None:
            yield name, BLANK_COVARIATE
    if targets.out_of is None or (k := values.get(targets.main)) is None:
        return
    if flaw := count_flaw(k, trials_of(record, targets), record.n):
        yield str(targets.out_of) if flaw.of_trials else targets.main, flaw.cause


def observations_of(
    records: Iterable[Record], design: Design, columns: Sequence[str]
) -> dict[str, list[Observation]]:
    """Each response's results. A failure counts for the objectives, and for all if it is whole."""
    targets, observations = design.targets, dict[str, list[Observation]]()
    records = (r for r in records if r.counts)
    if design.space.parents or any(factor.past is not None for factor in design.space.factors):
        records = (r._replace(condition=design.space.settled(r.condition)) for r in records)
    runs = [(r, _details(r, design)) for r in records]
    for name, weights in targets.responses.items():
        terms, rows = [(columns.index(column), w) for column, w in weights.items()], []
        for r, details in runs:
            mean = _total(r, terms)
            if mean is None and r.status == "failed" and not _is_whole(r, terms):
                mean = math.nan if name in targets.objectives or not r.has_values else None
            if mean is None:
                continue
            trials = (
                int(trials_of(r, targets) or 1) if targets.out_of and name == targets.main else 0
            )
            mean = bounded(mean / (trials or 1), side_of(mean))
            spread = r.sd is not None and [j for j, _ in terms] == [0]
            var = (terms[0][1] * (r.sd or 0.0)) ** 2 if spread else math.nan
            rows.append(
                Observation(
                    r.condition,
                    mean,
                    var,
                    r.n,
                    r.round,
                    r.block or (design.block and r.text(design.block)),
                    r.id,
                    *details,
                    trials,
                    tuple(map(r.text, design.crossed)),
                )
            )
        observations[name] = rows
    return observations


def unused_notes(records: Iterable[Record], design: Design, columns: Sequence[str]) -> list[str]:
    """Of the values that are stored, not excluded, and yet in no response or condition."""
    targets, space = design.targets, design.space
    responses = [
        [(columns.index(c), w) for c, w in each.items()] for each in targets.responses.values()
    ]
    unused, idle = Counter[str](), Counter[str]()
    for record in (record for record in records if record.counts):
        used = {j for terms in responses if _total(record, terms) is not None for j, _ in terms}
        for j, value in enumerate(record.response or ()):
            unused[columns[j]] += value is not None and j not in used
        settled = space.settled(record.condition) if space.parents else ()
        for name, told, value in zip(space.names, record.condition, settled):
            idle[name] += told is not None and value is None
    return [
        f"Stored but not used: {counted(count, 'value')} of {name}, "
        + (
            "whose sum lacks another part, or is limited in neither direction."
            if name in targets.columns
            else "which is no longer an objective or under a limit."
        )
        for name, count in (+unused).items()
    ] + [
        f"Stored but not used: {counted(count, 'value')} of {name}, in runs to which it does not "
        "apply. Runs that differ only in it count as one condition."
        for name, count in (+idle).items()
    ]


def _details(record: Record, design: Design) -> tuple[Any, tuple[float, ...]]:
    values = map(record.number, design.covariates)
    place = place_in(record.extra) if record.extra else None
    return place, tuple(math.nan if value is None else value for value in values)


def _is_whole(record: Record, terms: Sequence[tuple[int, float]]) -> bool:
    return record.response is not None and all(record.response[j] is not None for j, _ in terms)


def _total(record: Record, terms: Sequence[tuple[int, float]]) -> float | None:
    """A weighted sum. None if a part is missing, or if its limits point both ways."""
    if record.response is None or not _is_whole(record, terms):
        return None
    parts = [(record.response[j], weight) for j, weight in terms]
    sides = {math.copysign(1, w) * side_of(value) for value, w in parts if w and side_of(value)}
    total = sum(weight * (value or 0.0) for value, weight in parts)
    return None if len(sides) > 1 else bounded(total, sum(sides))
