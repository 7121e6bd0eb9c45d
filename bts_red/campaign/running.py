"""Pending replicates evaluated in this process or on an executor."""

import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from typing import Any

import numpy as np

from bts_red.campaign.evaluation import Outcome, evaluate, failure, takes_seed
from bts_red.campaign.journal import State
from bts_red.campaign.records import OUR_ID, Record, flaws_of, outcome_of
from bts_red.study.design import Design

_SEEDS = 2**31 - 1  # a prime, and within what every random number generator accepts
_POLL_SECONDS = 0.2
_GRACE_SECONDS = 20.0  # past a timeout, for a worker that was lost to be replaced
_DIED = "A process in the pool was terminated abruptly."

Keep = Callable[[Record, Outcome], None]


def replicate_seed(campaign_seed: int, record: Record) -> int:
    """A seed that follows from the id. Those of a campaign's first 21,000 rounds all differ."""
    stride, start = np.random.default_rng(campaign_seed).integers(1, _SEEDS, 2).tolist()
    ours = OUR_ID.fullmatch(record.id)
    position = record.round * 100_001 + (int(ours["place"]) if ours else 0)
    return int((start + stride * position) % _SEEDS)


class Runner(ExitStack):
    """Evaluates replicates, and closes the process pools that it had to open.

    A replicate that kills or hangs its worker takes others with it. All that were in question are
    then run again one at a time, so that only the guilty one fails.
    """

    def __init__(
        self, objective: Callable[..., Any], executor: Executor | None, timeout: float | None
    ) -> None:
        super().__init__()
        self._objective, self._executor, self._timeout = objective, executor, timeout
        self._seeded, self._has_answered = takes_seed(objective), False

    def run(self, records: Sequence[Record], design: Design, keep: Keep) -> None:
        """Evaluate `records`, and `keep` each outcome as it arrives."""
        if self._executor is None:
            for record in records:
                keep(record, evaluate(*self._arguments(record, design)))
            return
        while records:
            lost = self._run_together(records, design, keep)
            # A pool starts work in order, so only the first few can have been running.
            workers = getattr(self._executor, "_max_workers", len(lost))
            for record in list(lost)[:workers]:
                for outcome in self._run_together([record], design, keep).values():
                    keep(record, outcome)
            records = list(lost)[workers:]

    def _run_together(
        self, records: Sequence[Record], design: Design, keep: Keep
    ) -> dict[Record, Outcome]:
        """It returns those that were lost with a worker, each with the failure that it may be."""
        futures: dict[Future[Outcome], int] = {}
        lost: dict[int, Outcome] = {}
        try:
            for place, record in enumerate(records):
                try:
                    futures[self._submit(record, design, may_renew=not futures)] = place
                except BrokenProcessPool as error:
                    lost[place] = failure(error)
            heard = time.monotonic()
            while futures:
                was_broken = self._is_broken
                done, _ = wait(futures, _POLL_SECONDS, FIRST_COMPLETED)
                # `wait` never hears of a future that a shutdown cancelled.
                if any(future.cancelled() for future in futures):
                    raise CancelledError("The executor cancelled the work, which stays pending.")
                for future in done:
                    outcome, place = _outcome(future), futures[future]
                    if _lost_its_worker(future):
                        lost[place] = outcome
                    else:
                        keep(records[place], outcome)
                    del futures[future]
                    heard, self._has_answered = time.monotonic(), True
                if was_broken and not done:  # a pool forgets work that came in as it broke
                    lost |= dict.fromkeys(futures.values(), failure(BrokenProcessPool(_DIED)))
                    break
                if self._is_overdue(heard):
                    silent = Outcome(
                        None, f"timed out after {self._timeout:g} s, with no word from its worker"
                    )
                    lost |= dict.fromkeys(futures.values(), silent)
                    break
        finally:
            for future, place in futures.items():
                if not future.cancel() and future.done() and future.exception() is None:
                    keep(records[place], future.result())
                    lost.pop(place, None)
            if self._is_broken:  # it misses a worker that started as it broke, and so Python hangs
                for worker in list((vars(self._executor).get("_processes") or {}).values()):
                    worker.terminate()
        return {records[place]._replace(extra=None): lost[place] for place in sorted(lost)}

    @property
    def _is_broken(self) -> bool:
        pool = self._executor
        return isinstance(pool, ProcessPoolExecutor) and bool(vars(pool).get("_broken"))

    def _is_overdue(self, heard: float) -> bool:
        """Until an executor has answered once, its silence may be a queue, which does not count."""
        if self._timeout is None or not self._has_answered:
            return False
        return time.monotonic() - heard > 2 * self._timeout + _GRACE_SECONDS

    def _submit(self, record: Record, design: Design, may_renew: bool) -> Future[Outcome]:
        assert self._executor is not None
        try:
            return self._executor.submit(evaluate, *self._arguments(record, design))
        except Exception as error:
            # A pool that breaks during `submit` raises whatever its closed pipes do.
            if not self._is_broken:
                raise
            if not may_renew:
                raise BrokenProcessPool(_DIED) from error
        # A pool never recovers from a dead worker, so another like it takes over.
        old = vars(self._executor)
        settings = (old.get(f"_{name}") for name in ("max_workers", "mp_context", "initializer"))
        pool = ProcessPoolExecutor(*settings, old.get("_initargs", ()))  # type: ignore[call-overload]
        self.callback(pool.shutdown, wait=False, cancel_futures=True)
        self._executor = pool
        return self._submit(record, design, may_renew=False)

    def _arguments(self, record: Record, design: Design) -> tuple[Any, ...]:
        keywords = {"seed": replicate_seed(design.options.seed, record)} if self._seeded else {}
        values = zip(design.space.names, design.space.settled(record.condition))
        parameters = {name: value for name, value in values if value is not None}
        columns = [*design.targets.columns, *design.companions]
        return self._objective, parameters, keywords, columns, self._timeout, uuid.uuid4().hex


def _lost_its_worker(future: Future[Outcome]) -> bool:
    error = future.exception()
    return isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker"  # Dask's


def _outcome(future: Future[Outcome]) -> Outcome:
    error = future.exception()
    if isinstance(error, BrokenExecutor | CancelledError) and not _lost_its_worker(future):
        raise error  # no fault of the replicate, which stays pending
    return future.result() if error is None else failure(error)


def answered(record: Record, outcome: Outcome, design: Design, state: State) -> Record:
    """`record` with the `outcome` of a call that was made under `design`."""
    values = dict(zip([*design.targets.columns, *design.companions], outcome.response or ()))
    extra = {name: values[name] for name in design.companions if values.get(name) is not None}
    new = record._replace(
        response=tuple(map(values.get, state.columns)) if values else record.response,
        reason=outcome.reason,
        extra={**(record.extra or {}), **extra} or None,
    )
    for name, cause in flaws_of(new, design, state.columns):
        return record._replace(status="failed", reason=f"{name}: {cause}")
    return new._replace(status=outcome_of(new.response, state.design.targets, state.columns))
