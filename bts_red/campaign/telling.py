"""From lines of results to the records that they add or change."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bts_red._checks import InputError
from bts_red._words import counted, listed, show
from bts_red.campaign.days import rounds_for
from bts_red.campaign.journal import State
from bts_red.campaign.lines import Line
from bts_red.campaign.recognizing import by_well, in_use, refuse_another_plan
from bts_red.campaign.records import (
    OUR_ID,
    Record,
    flaws_of,
    observations_of,
    outcome_of,
    whole_responses,
)
from bts_red.factors.space import Condition
from bts_red.study.screening import screening_notes
from bts_red.tables.cells import fold, is_number
from bts_red.tables.markers import SCORES, side_of
from bts_red.tables.table import Table, among_measurements


class Telling:
    """Applies one table inside one transaction. Any error leaves the campaign as it was."""

    def __init__(self, state: State, table: Table) -> None:
        self._state, self._space, self._table = state, state.design.space, table
        self._records, self._round = state.current, state.last_round()[0]
        self._present = list(filter(table.has, self._space.names))
        self._changes: list[Record] = []
        self._rows: dict[str, str] = {}  # where the table has each result that it changed
        self._moved: list[str] = []
        self._new: dict[str, tuple[Record, int | None]] = {}  # each with the round that it names
        self._known: list[Record] = []  # the earlier records that the table speaks of
        self._notes: list[str] = []
        self._counts = Counter(added=0, failed=0, corrected=0, unchanged=0)

    def apply(self, lines: list[Line], correct: bool, repeat: bool) -> dict[str, int]:
        lines = in_use(by_well(lines, self._state, self._table), self._space, self._table)
        first: dict[str, int] = {}
        self._refuse_words_among_measurements()
        for line in lines:
            if line.id and first.setdefault(line.id, line.row) != line.row:
                cause = f"{line.id!r} is also the id of row {self._table.numbers[first[line.id]]}."
                raise self._table.error(line.row, "id", cause)
        lines = [line for line in lines if any(line.given) or self._is_prepared(line)]
        named = [(self._record_for(line), line) for line in lines if line.id]
        if not correct:
            refuse_another_plan(named, self._space, self._table)
        for record, line in named:
            self._update(self._records.get(record.id, record), line, correct)
        self._add_unnamed([line for line in lines if not line.id], repeat)
        self._save()
        return dict(self._counts)

    def notes(self) -> list[str]:
        """What the user should check in what was just stored."""
        state, moved = self._state, self._moved
        observations = observations_of(self._records.values(), state.design, state.columns)
        notes = self._notes + (screening_notes(observations, self._rows) if self._rows else [])
        notes += self._assumed()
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
        told = self._space.with_none(line.condition, self._present)
        if (ours := OUR_ID.fullmatch(line.id)) or not set(told) - {None}:
            hint = " Is this the run sheet of another campaign?" if ours else ""
            raise self._table.error(
                line.row, "id", f"this campaign has no replicate {line.id!r}.{hint}"
            )
        return Record(line.id, self._round, "pending", self._complete(line))

    def _is_prepared(self, line: Line) -> bool:
        """Whether a row without a result tells a known run's covariates, as before a trial."""
        told = any(name in line.extra for name in self._state.design.companions)
        return told and line.id in self._records

    def _refuse_words_among_measurements(self) -> None:
        for j, name in enumerate(self._state.columns):
            values = {r.response[j] for r in self._state.records if r.response and r.counts}
            if name in self._table.scored and values - {0, 1, None}:
                cells = self._table.cells(name)
                row = next(row for row, cell in enumerate(cells) if fold(cell) in SCORES)
                raise self._table.error(row, name, among_measurements(fold(cells[row])))

    def _save(self) -> None:
        transaction, (last, carry) = self._state.transaction, self._state.last_round()
        rounds, self._notes = rounds_for(self._state, self._new, self._known)
        for number in sorted({number for number in rounds.values() if number > last}):
            transaction.add_round(number, carry)
        for identifier, number in rounds.items():
            self._records[identifier] = self._records[identifier]._replace(round=number)
        transaction.save(r._replace(round=rounds.get(r.id, r.round)) for r in self._changes)

    def _assumed(self) -> Iterator[str]:
        """What stands in for the columns that the table lacks."""
        table, block = self._table, self._state.design.block
        for factor in self._space.factors if self._new else ():
            if not table.has(factor.name) and factor.past is not None:
                yield (
                    f"{table.source} has no column {factor.name!r}, so "
                    f"{counted(len(self._new), 'result')} went in with {factor.name} = "
                    f"{show(factor.past)}, as earlier runs had."
                )
        if (
            block is None
            and self._rows
            and any("plate" in map(fold, self._records[name].extra or ()) for name in self._rows)
        ):
            yield 'Plates may differ. To allow for that, amend the campaign with block = "plate".'
        told = [self._records[name] for name in self._rows]
        for kind in self._state.design.blocks:
            if lost := sum((r.block if kind == block else r.text(kind)) is None for r in told):
                yield (
                    f"{table.source} gives no {kind!r} for {counted(lost, 'result')}. They count "
                    f"as one more {kind}, whose own shifts cannot be allowed for."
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
        partly_told = any(record.has_values for queue in waiting.values() for record in queue)
        for line in lines:
            queue = waiting.get(matches[line.condition], [])
            if partly_told:
                queue.sort(key=lambda record: (_lacks(record, line), record.has_values))
            all_awaited &= len(queue) >= line.n
            answered = [
                queue.pop() for _ in range(min(line.n, len(queue))) if _lacks(queue[-1], line)
            ]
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
        return self._checked(
            tuple(
                factor.past if value is None and not self._table.has(factor.name) else value
                for factor, value in zip(self._space.factors, line.condition)
            ),
            line,
        )

    def _checked(self, condition: Condition, line: Line) -> Condition:
        """Each factor that applies needs its value. If None is a category, a blank is that."""
        told, condition = condition, self._space.with_none(condition, self._present)
        for name, before, after in zip(self._space.names, told, condition):
            if before is None and after is not None:
                self._table.note(f"read blanks in {name!r} as the category None.")
        for name in self._space.lacking(condition):
            self._table.position(name)
            self._table.require(name, np.arange(len(self._table)) == line.row)
        return condition

    def _update(self, old: Record, line: Line, correct: bool) -> None:
        earlier = old.response or (None,) * len(line.response)
        triples = zip(earlier, line.response, line.given)
        response = tuple(b if given and not _equal(a, b) else a for a, b, given in triples)
        new = old._replace(
            condition=self._checked(_merged(old.condition, line.condition), line),
            response=response if any(line.given) else old.response,
            block=line.block or old.block,
            extra={**(old.extra or {}), **line.extra} or None,
        )
        new = new._replace(status=self._status(new, line))
        if line.response[0] is not None or (old.response is None and any(line.given)):
            new = new._replace(n=line.n, sd=line.sd)
        self._check(old, new, line)
        if old.id in self._records:
            self._known.append(old)
        else:
            self._new[old.id] = new, line.round
        if new.response is None:
            return self._keep(new)
        companions = [
            (old.number(name), new.number(name)) for name in self._state.design.companions
        ]
        revised = old.has_values and any(a not in (None, b) for a, b in companions)
        settled = old.status in ("done", "failed", "excluded", new.status)
        if settled and not revised and _same(_facts(old._replace(response=earlier)), _facts(new)):
            self._counts["unchanged"] += 1
            return self._keep(old._replace(block=new.block, extra=new.extra))
        clash = revised or any(a is not None and a != b for a, b in zip(earlier, response))
        if old.has_values or old.status == "excluded":
            clash |= not _same((*old.condition, old.n, old.sd), (*new.condition, new.n, new.sd))
        if clash and not correct:
            raise InputError(
                f"{self._table.source}, row {self._table.numbers[line.row]}: {old.id} was told as "
                f"{self._describe(old)}, and is now {self._describe(new)}. To change it, tell it "
                "with `correct` (--correct)."
            )
        if clash:
            self._changes.append(old._replace(status="corrected"))
        kind = "failed" if new.status == "failed" else "added"
        self._counts["corrected" if clash else kind] += 1 if clash else line.n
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

    def _status(self, record: Record, line: Line) -> str:
        """Without its objectives a run has failed if they are marked so, and else still waits."""
        targets, columns, status = self._state.design.targets, self._state.columns, record.status
        if not any(line.given):
            return status
        needed = {name for objective in targets.objectives for name in targets.responses[objective]}
        cells = zip(columns, record.response or (), line.marked)
        if any(marked and value is None and name in needed for name, value, marked in cells):
            status = "failed"
        elif status != "failed" and not (status == "pending" and record.proposed):
            status = "done" if whole_responses(record.response, targets, columns) else "failed"
        return outcome_of(record.response, targets, columns, status)

    def _check(self, old: Record, new: Record, line: Line) -> None:
        """Results from before a covariate was named need none."""
        table, state = self._table, self._state
        for name, cause in flaws_of(new, state.design, state.columns, not old.has_values):
            if name in state.design.companions and not table.is_of_plates:
                table.position(name)
            raise table.error(line.row, name, cause)

    def _keep(self, record: Record) -> None:
        if self._records.get(record.id) != record:
            self._records[record.id] = record
            self._changes.append(record)

    def _describe(self, record: Record) -> str:
        values = ", ".join(
            f"{k} = {show(v)}" for k, v in zip(self._state.columns, record.response or ())
        )
        values += "".join(
            f", {k} = {show(record.number(k))}" for k in self._state.design.companions
        )
        summary = f" (n = {record.n}, sd = {show(record.sd)})" if record.n > 1 else ""
        return f"{values}{summary} at {self._space.describe(record.condition)}"


def _lacks(record: Record, line: Line) -> bool:
    """Whether a record that may be partly told has none yet of what the line tells."""
    return not any(v is not None and given for v, given in zip(record.response or (), line.given))


def _facts(record: Record) -> tuple[Any, ...]:
    return (*record.condition, record.n, record.sd, *(record.response or ()))


def _equal(a: Any, b: Any) -> bool:
    """Equal, but for the digits that a spreadsheet drops."""
    if is_number(a) and is_number(b):
        return side_of(a) == side_of(b) and math.isclose(a, b, rel_tol=1e-12)
    return bool(a == b)


def _same(old: Sequence[Any], new: Sequence[Any]) -> bool:
    return all(map(_equal, old, new))


def _merged(old: Sequence[Any], new: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(a if b is None or _equal(a, b) else b for a, b in zip(old, new))
