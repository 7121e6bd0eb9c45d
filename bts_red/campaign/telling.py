"""From a table of results to the records that it adds or changes."""

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bts_red._checks import InputError
from bts_red.campaign.storage import Record, Transaction
from bts_red.factors.space import Condition, Space
from bts_red.tables.cells import is_number, label
from bts_red.tables.layout import Layout, free_name
from bts_red.tables.table import Table

_OUR_ID = re.compile(r"R\d+-\d+")


class Line(NamedTuple):
    """One result as the table gives it. A `blank` one has not come in yet."""

    row: int
    id: str
    condition: Condition
    response: tuple[float | None, ...]
    n: int
    sd: float | None
    blank: bool


def read_lines(
    table: Table, space: Space, responses: Sequence[str], layout: Layout | None
) -> list[Line]:
    """The results of `table`. Without a `layout`, each row is a replicate of all `responses`."""
    id_column = free_name("id", [*space.names, *responses])
    own = {table.position(name) for name in (*space.names, *responses) if name in table.header}
    has_ids = table.has(id_column) and table.position(id_column) not in own
    ids = [label(c).upper() for c in table.cells(id_column)] if has_ids else [""] * len(table)
    first: dict[str, int] = {}
    for row, identifier in enumerate(ids):
        if identifier and first.setdefault(identifier, row) != row:
            cause = f"{identifier!r} is also the id of row {table.numbers[first[identifier]]}."
            raise table.error(row, id_column, cause)
    present = [factor for factor in space.factors if not has_ids or table.has(factor.name)]
    columns = [f.read(table) if f in present else [None] * len(table) for f in space.factors]
    conditions = list(zip(*columns))

    if layout is not None and len(responses) > 1:
        raise InputError(
            f"The response is a sum of {list(responses)}, so each replicate needs a row of its own "
            "with those columns; wide and summary layouts cannot hold it."
        )
    layouts = [Layout([name]) for name in responses] if layout is None else [layout]
    parts = [part.read(table, [factor.name for factor in present]) for part in layouts]
    wide = len(layouts[0].response)
    cells = [table.cells(name) for part in layouts for name in part.response]
    lines = []
    for index, (row, n, sd, *values) in enumerate(
        zip(
            *(parts[0][key].tolist() for key in ("row", "n", "sd")),
            *(p["mean"].tolist() for p in parts),
        )
    ):
        sources = cells if wide == 1 else [cells[index % wide]]
        blank = not any(is_number(column[row]) or label(column[row]) for column in sources)
        identifier = ids[row] and (
            ids[row] if index % wide == 0 else f"{ids[row]}.{index % wide + 1}"
        )
        response = tuple(None if math.isnan(value) else value for value in values)
        lines.append(
            Line(
                row, identifier, conditions[row], response, n, None if math.isnan(sd) else sd, blank
            )
        )
    return lines


class Telling:
    """Applies one table inside one transaction. Any error leaves the campaign as it was."""

    def __init__(self, transaction: Transaction, space: Space, table: Table) -> None:
        self._transaction, self._space, self._table = transaction, space, table
        self._records = {r.id: r for r in transaction.records() if r.status != "corrected"}
        self._round = transaction.last_round()[0]
        self._changes: list[Record] = []
        self._counts = Counter(added=0, failed=0, corrected=0, unchanged=0)

    def apply(self, lines: list[Line], correct: bool, repeat: bool) -> dict[str, int]:
        lines = [line for line in lines if not line.blank]
        for line in lines:
            if line.id:
                self._update(self._record_for(line), line, correct)
        self._add_unnamed([line for line in lines if not line.id], repeat)
        self._transaction.save(self._changes)
        return dict(self._counts)

    def _record_for(self, line: Line) -> Record:
        if line.id in self._records:
            return self._records[line.id]
        if _OUR_ID.fullmatch(line.id) or not set(line.condition) - {None}:
            raise self._table.error(line.row, "id", f"this campaign has no replicate {line.id!r}.")
        return Record(line.id, self._round, "pending", self._complete(line))

    def _add_unnamed(self, lines: list[Line], repeat: bool) -> None:
        """A result without an id answers pending work at its condition, if there is any."""
        waiting = defaultdict(list)
        for record in reversed(self._records.values()):
            if record.status == "pending":
                waiting[record.condition].append(record)
        matches = self._match([self._complete(line) for line in lines], list(waiting))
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
        if lines and not self._transaction.first_telling(digest) and suspect and not repeat:
            raise InputError(
                f"{self._table.source} has no ids, and the same {len(lines)} results were told "
                "before. If they are new measurements, tell them with `repeat` (--repeat)."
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
        for name, value in zip(self._space.names, line.condition):
            if value is None:
                self._table.position(name)
                self._table.require(name, np.arange(len(self._table)) == line.row)
        return line.condition

    def _update(self, old: Record, line: Line, correct: bool) -> None:
        condition = _merged(old.condition, line.condition)
        earlier = old.response or (None,) * len(line.response)
        # A missing value withdraws an earlier one only on request.
        response = (
            line.response
            if correct and not _same(earlier, line.response)
            else _merged(earlier, line.response)
        )
        status = "failed" if None in response else "done"
        new = old._replace(status=status, condition=condition, response=response)
        if None not in line.response:
            new = new._replace(n=line.n, sd=line.sd, reason=None)
        if new == old or (old.status == "done" and _same(_facts(old), _facts(new))):
            self._counts["unchanged"] += 1
            return
        clash = any(a is not None and a != b for a, b in zip(earlier, response))
        if clash or old.status == "done":
            if not correct:
                before, after = ((r.response, r.condition) for r in (old, new))
                raise InputError(
                    f"{self._table.source}, row {self._table.numbers[line.row]}: {old.id} was told "
                    f"as {before[0]} at {before[1]}, and is now {after[0]} at {after[1]}. "
                    "To change it, tell it with `correct` (--correct)."
                )
            self._changes.append(old._replace(status="corrected"))
            self._counts["corrected"] += 1
        else:
            self._counts["added" if status == "done" else "failed"] += line.n
        self._records[new.id] = new
        self._changes.append(new)


def _facts(record: Record) -> tuple[Any, ...]:
    return (*record.condition, *(record.response or ()), record.n, record.sd)


def _equal(a: Any, b: Any) -> bool:
    """Equal, but for the digits that a spreadsheet drops."""
    return math.isclose(a, b, rel_tol=1e-12) if is_number(a) and is_number(b) else bool(a == b)


def _same(old: Sequence[Any], new: Sequence[Any]) -> bool:
    return all(map(_equal, old, new))


def _merged(old: Sequence[Any], new: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(a if b is None or _equal(a, b) else b for a, b in zip(old, new))
