"""From lines of results to the records that they add or change."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bts_red._checks import InputError
from bts_red._words import counted, listed, show
from bts_red.campaign.journal import State
from bts_red.campaign.lines import Line
from bts_red.campaign.records import OUR_ID, Record, observations_of, outcome_of
from bts_red.factors.space import Condition
from bts_red.study.screening import screening_notes
from bts_red.tables.cells import is_number
from bts_red.tables.table import Table

_FAR = 0.1  # of a factor's range: more than a slip of the hand


class Telling:
    """Applies one table inside one transaction. Any error leaves the campaign as it was."""

    def __init__(self, state: State, table: Table) -> None:
        self._state, self._space, self._table = state, state.design.space, table
        self._records, self._round = state.current, state.last_round()[0]
        self._changes: list[Record] = []
        self._rows: dict[str, str] = {}  # where the table has each result that it changed
        self._moved: list[str] = []
        self._counts = Counter(added=0, failed=0, corrected=0, unchanged=0)

    def apply(self, lines: list[Line], correct: bool, repeat: bool) -> dict[str, int]:
        first: dict[str, int] = {}
        for line in lines:
            if line.id and first.setdefault(line.id, line.row) != line.row:
                cause = f"{line.id!r} is also the id of row {self._table.numbers[first[line.id]]}."
                raise self._table.error(line.row, "id", cause)
        lines = [line for line in lines if any(line.given)]
        named = [(self._record_for(line), line) for line in lines if line.id]
        if not correct:
            self._refuse_another_plan(named)
        for record, line in named:
            self._update(self._records.get(record.id, record), line, correct)
        self._add_unnamed([line for line in lines if not line.id], repeat)
        self._state.transaction.save(self._changes)
        return dict(self._counts)

    def notes(self) -> list[str]:
        """What the user should check in what was just stored."""
        state, moved = self._state, self._moved
        observations = observations_of(self._records.values(), state.design.targets, state.columns)
        notes = screening_notes(observations, self._rows) if self._rows else []
        if moved:
            differ = "differ" if len(moved) > 1 else "differs"
            notes.append(
                f"{counted(len(moved), 'row')} {differ} from the plan; the values told are used. "
                f"{listed(moved)}."
            )
        return notes

    def _record_for(self, line: Line) -> Record:
        for identifier in (line.id, f"{line.id}-{self._state.settings.get('tag')}"):
            if identifier in self._records:
                return self._records[identifier]
        if (ours := OUR_ID.fullmatch(line.id)) or not set(line.condition) - {None}:
            hint = " Is this the run sheet of another campaign?" if ours else ""
            raise self._table.error(
                line.row, "id", f"this campaign has no replicate {line.id!r}.{hint}"
            )
        return Record(line.id, self._round, "pending", self._complete(line))

    def _refuse_another_plan(self, named: list[tuple[Record, Line]]) -> None:
        """An id without a tag could be any campaign's, so it is judged by its factors."""
        pairs = [
            (record.condition, _merged(record.condition, line.condition))
            for record, line in named
            if record.proposed and (ours := OUR_ID.fullmatch(line.id)) and not ours["tag"]
        ]
        if len(pairs) < 3:
            return
        planned, told = (self._space.positions(conditions) for conditions in zip(*pairs))
        # A lab may run a whole round at one other value, or with one offset.
        erratic = (np.ptp(told, axis=0) > 0) & (np.ptp(told - planned, axis=0) > _FAR)
        far = ((np.abs(told - planned) > _FAR) & erratic).any(1).sum()
        if far >= max(3, 0.4 * len(pairs)):
            raise InputError(
                f"{self._table.source} looks like the run sheet of another campaign: {far} of its "
                f"{len(pairs)} rows are far from what was planned under their ids. If they were "
                "really run so, tell it with `correct` (--correct)."
            )

    def _add_unnamed(self, lines: list[Line], repeat: bool) -> None:
        """A result without an id answers pending work at its condition, if there is any."""
        waiting = defaultdict(list)
        for record in reversed(self._records.values()):
            if record.status == "pending":
                waiting[record.condition].append(record)
        lines = [line._replace(condition=self._complete(line)) for line in lines]
        matches = self._match([line.condition for line in lines], list(waiting))
        fresh, all_awaited = self._new_ids(), True
        for line in lines:
            queue = waiting.get(matches[line.condition], [])
            all_awaited &= len(queue) >= line.n
            answered = [queue.pop() for _ in range(min(line.n, len(queue)))]
            self._changes += [
                record._replace(status="discarded", reason=f"in the summary {answered[0].id}")
                for record in answered[1:]
            ]
            record = (
                answered[0]
                if answered
                else Record(next(fresh), self._round, "pending", line.condition)
            )
            self._update(record, line, correct=False)
        content = sorted(repr((line.condition, line.response, line.n, line.sd)) for line in lines)
        digest = hashlib.sha256("".join(content).encode()).hexdigest()
        # One result can recur by chance, but hardly a whole table.
        suspect = not all_awaited or len({line.response for line in lines}) > 2
        if lines and not self._state.transaction.first_telling(digest) and suspect and not repeat:
            raise InputError(
                f"{self._table.source} has no ids, and what it holds, "
                f"{counted(len(lines), 'result')}, was told before. If that is newly measured, "
                "tell it with `repeat` (--repeat)."
            )

    def _match(self, told: list[Condition], waiting: list[Condition]) -> dict[Condition, Any]:
        """For each told condition, the waiting one that differs only in lost digits."""
        distinct = list(dict.fromkeys(told))
        matches: dict[Condition, Any] = dict.fromkeys(distinct)
        if waiting:
            targets = self._space.positions(waiting)
            for condition, x in zip(distinct, self._space.positions(distinct)):
                distance = np.abs(targets - x).max(1)
                matches[condition] = waiting[distance.argmin()] if distance.min() < 1e-6 else None
        return matches

    def _new_ids(self) -> Iterator[str]:
        number = len(self._records)
        while True:
            number += 1
            if f"X-{number}" not in self._records:
                yield f"X-{number}"

    def _complete(self, line: Line) -> Condition:
        """A table without the column of an added factor is from before it was added."""
        values = []
        for factor, value in zip(self._space.factors, line.condition):
            if value is None and (factor.past is None or self._table.has(factor.name)):
                self._table.position(factor.name)
                self._table.require(factor.name, np.arange(len(self._table)) == line.row)
            values.append(factor.past if value is None else value)
        return tuple(values)

    def _update(self, old: Record, line: Line, correct: bool) -> None:
        state, earlier = self._state, old.response or (None,) * len(line.response)
        triples = zip(earlier, line.response, line.given)
        response = tuple(b if given and not _equal(a, b) else a for a, b, given in triples)
        new = old._replace(
            status=outcome_of(response, state.design.targets, state.columns),
            condition=_merged(old.condition, line.condition),
            response=response,
            block=line.block or old.block,
            extra={**(old.extra or {}), **line.extra} or None,
        )
        if line.response[0] is not None or old.response is None:
            new = new._replace(n=line.n, sd=line.sd)
        if old.status in ("done", "failed", "excluded") and _same(
            _facts(old._replace(response=earlier)), _facts(new)
        ):
            self._counts["unchanged"] += 1
            return self._keep(old._replace(block=new.block, extra=new.extra))
        clash = any(a is not None and a != b for a, b in zip(earlier, response))
        if old.status in ("done", "excluded"):
            clash |= not _same((*old.condition, old.n, old.sd), (*new.condition, new.n, new.sd))
        if clash and not correct:
            raise InputError(
                f"{self._table.source}, row {self._table.numbers[line.row]}: {old.id} was told as "
                f"{self._describe(old)}, and is now {self._describe(new)}. To change it, tell it "
                "with `correct` (--correct)."
            )
        if clash:
            self._changes.append(old._replace(status="corrected"))
        self._counts["corrected" if clash else "added" if new.status == "done" else "failed"] += (
            1 if clash else line.n
        )
        if old.status == "excluded" and not clash:
            new = new._replace(status="excluded")
        elif new.status == "done":
            new = new._replace(reason=None)
        self._rows[new.id] = f"row {self._table.numbers[line.row]} ({new.id})"
        if old.proposed and new.condition != old.condition and line.id:
            values = zip(self._space.names, old.proposed, new.condition)
            moves = [f"{name} = {show(b)} for {show(a)}" for name, a, b in values if a != b]
            self._moved += [f"{self._rows[new.id]} has {', '.join(moves)}"] if moves else []
        return self._keep(new)

    def _keep(self, record: Record) -> None:
        if self._records.get(record.id) != record:
            self._records[record.id] = record
            self._changes.append(record)

    def _describe(self, record: Record) -> str:
        values = ", ".join(
            f"{k} = {show(v)}" for k, v in zip(self._state.columns, record.response or ())
        )
        summary = f" (n = {record.n}, sd = {show(record.sd)})" if record.n > 1 else ""
        return f"{values}{summary} at {self._space.describe(record.condition)}"


def _facts(record: Record) -> tuple[Any, ...]:
    return (*record.condition, record.n, record.sd, *(record.response or ()))


def _equal(a: Any, b: Any) -> bool:
    """Equal, but for the digits that a spreadsheet drops."""
    return math.isclose(a, b, rel_tol=1e-12) if is_number(a) and is_number(b) else bool(a == b)


def _same(old: Sequence[Any], new: Sequence[Any]) -> bool:
    return all(map(_equal, old, new))


def _merged(old: Sequence[Any], new: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(a if b is None or _equal(a, b) else b for a, b in zip(old, new))
