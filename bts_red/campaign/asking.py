"""From a campaign's state to a new round of pending records."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bts_red.campaign.journal import Journal, State
from bts_red.campaign.records import Record
from bts_red.study.results import Request
from bts_red.study.seating import lay_out
from bts_red.tables.wells import well_name

if TYPE_CHECKING:
    from bts_red.study.study import Study


def plan_round(
    journal: Journal,
    study_of: Callable[[State], Study],
    request: Request,
    discard_pending: bool = False,
) -> list[Record]:
    """Plan without the write lock, and plan again if another process asked or amended meanwhile."""
    from bts_red.study.rounds import plan

    while True:
        with journal.open() as state:
            pending, (last, carry) = state.pending, state.last_round()
        running = (
            [] if discard_pending else [state.design.space.settled(r.condition) for r in pending]
        )
        number, design = last + 1, state.design
        planned = plan(
            study_of(state), number, running, None if discard_pending else carry, request
        )
        runs = lay_out(planned, design.plate, np.random.default_rng([design.options.seed, number]))
        with journal.open(write=True) as state:
            if state.last_round()[0] != last or state.design is not design:
                continue
            labels = [record.block or "" for record in state.records]
            first = 1 + max((int(name) for name in labels if name.isdecimal()), default=0)
            suffix, blocked = journal.suffix(state), design.block_size is not None
            work = [
                Record(
                    f"R{number}-{place:03}{suffix}",
                    number,
                    "pending",
                    condition,
                    condition,
                    block=str(first + block) if blocked else None,
                    extra=seat and {"well": well_name(seat)},
                )
                for place, (block, condition, seat) in enumerate(runs, start=1)
            ]
            stale = [r._replace(status="discarded") for r in state.pending if discard_pending]
            state.transaction.add_round(number, planned.carry)
            state.transaction.save([*stale, *work])
        for note in planned.notes:
            logging.getLogger("bts_red").warning(note)
        return work


def outdated(state: State) -> list[Record]:
    """Pending runs that an amendment has put outside the space. Controls may lie there."""
    if not state.pending or not any(kind == "amend" for _, kind, _ in state.transaction.changes()):
        return []
    from bts_red.study.encoding import Encoding

    space, controls = state.design.space, state.design.controls
    conditions = [space.settled(record.condition) for record in state.pending]
    return [
        record
        for record, condition, allowed in zip(
            state.pending, conditions, Encoding(space).allows(conditions)
        )
        if not allowed
        and all(
            c.condition(space, dict(zip(space.names, condition))) != condition for c in controls
        )
    ]
