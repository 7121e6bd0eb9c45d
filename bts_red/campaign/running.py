"""Pending replicates evaluated in this process or on an executor."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bts_red._words import counted
from bts_red.campaign import pools
from bts_red.campaign.evaluation import Outcome, evaluate, failure, takes_seed
from bts_red.campaign.journal import State
from bts_red.campaign.records import OUR_ID, Record, flaws_of, outcome_of
from bts_red.campaign.starts import Starts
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


class _Call(NamedTuple):
    """A submitted replicate: its `place` among the records, and the file that marks its start."""

    place: int
    marker: str


class _Loss(NamedTuple):
    """A call that gave no result. It is that `failure` if it `started`, and was alone at fault."""

    failure: Outcome
    started: bool


class Runner(ExitStack):
    """Evaluates replicates, and closes the process pools that it had to open.

    A replicate that kills or hangs its worker takes others with it. All that were in question are
    then run again one at a time, so that only the guilty one fails. A replicate whose function was
    never called does not fail.
    """

    def __init__(
        self, objective: Callable[..., Any], executor: Executor | None, timeout: float | None
    ) -> None:
        super().__init__()
        self._objective, self._executor, self._timeout = objective, executor, timeout
        self._seeded, self._has_warned = takes_seed(objective), False
        # A worker reports a timeout itself. Only if it stays silent for this long is it given up.
        self._patience = math.inf if timeout is None else 2 * timeout + _GRACE_SECONDS

    def run(self, records: Sequence[Record], design: Design, keep: Keep) -> None:
        """Evaluate `records`, and `keep` each outcome as it arrives."""
        if self._executor is None:
            for record in records:
                keep(record, evaluate(*self._arguments(record, design), marker=None))
            return
        while records:
            lost = [records[place] for place in self._run_together(records, design, keep)]
            # A pool starts work in order, so only the first few can have been running.
            workers = getattr(self._executor, "_max_workers", len(lost))
            for record in lost[:workers]:
                for loss in self._run_together([record], design, keep).values():
                    if not loss.started:
                        raise RuntimeError(
                            "The executor could not start the work, which stays pending: "
                            f"{loss.failure.reason}\n{loss.failure.details}"
                        )
                    keep(record, loss.failure)
            records = lost[workers:]

    @cached_property
    def _starts(self) -> Starts:
        return self.enter_context(closing(Starts(self._executor)))

    def _run_together(
        self, records: Sequence[Record], design: Design, keep: Keep
    ) -> dict[int, _Loss]:
        """Submit all `records`. It returns those that gave no result, in order, by their places."""
        calls: dict[Future[Outcome], _Call] = {}
        lost: dict[int, _Loss] = {}
        try:
            for place, record in enumerate(records):
                marker = self._starts.new_marker()
                try:
                    future = self._submit(record, design, marker, may_renew=not calls)
                    calls[future] = _Call(place, marker)
                except BrokenProcessPool as error:
                    lost[place] = _Loss(failure(error), started=False)
            for place, result in self._results(calls):
                if isinstance(result, _Loss):
                    lost[place] = result
                else:
                    keep(records[place], result)
        finally:
            for future, call in calls.items():
                if not future.cancel() and future.done() and future.exception() is None:
                    keep(records[call.place], future.result())
            # A pool misses a worker that started as it broke, and Python would hang on it.
            if pools.is_broken(self._executor):
                pools.kill_workers(self._executor)
        return dict(sorted(lost.items()))

    def _results(
        self, calls: dict[Future[Outcome], _Call]
    ) -> Iterator[tuple[int, Outcome | _Loss]]:
        """Each call's place and how it ended. A call leaves `calls` once that has been taken."""
        assert self._executor is not None
        heard, silent = time.monotonic(), set[Future[Outcome]]()
        no_word = Outcome(
            None, f"timed out after {self._timeout or 0:g} s, with no word from its worker"
        )
        while calls:
            was_broken = pools.is_broken(self._executor)
            done, _ = wait(calls, _POLL_SECONDS, FIRST_COMPLETED)
            # `wait` never hears of a future that a shutdown cancelled.
            if any(future.cancelled() for future in calls):
                raise CancelledError("The executor cancelled the work, which stays pending.")
            if done:
                heard = time.monotonic()
            elif was_broken:  # a pool forgets work that came in as it broke
                done = set(calls)
            elif overdue := self._overdue(calls, heard):
                # Killing a pool's workers frees it, and its futures then all report that loss.
                silent |= overdue
                done = set() if pools.kill_workers(self._executor) else overdue
            else:
                pools.wake(self._executor)
            for future in done:
                place, marker = calls[future]
                started = self._starts.finish(marker)
                if future in silent and not (future.done() and future.exception() is None):
                    yield place, _Loss(no_word, started=True)
                else:
                    yield place, _result(future, started)
                del calls[future]
                if not pools.is_broken(self._executor):
                    future.cancel()

    def _overdue(self, calls: dict[Future[Outcome], _Call], heard: float) -> set[Future[Outcome]]:
        """The calls that started long ago. It warns once if the executor is slow to start any."""
        if self._timeout is None:
            return set()
        ages = {f: self._starts.seconds_running(call.marker, f) for f, call in calls.items()}
        waited = time.monotonic() - heard
        if waited > self._patience and not any(ages.values()) and not self._has_warned:
            self._has_warned = True
            logging.getLogger("bts_red").warning(
                f"The executor has not started {counted(len(calls), 'replicate')} in {waited:.0f} "
                "s. Time in its queue is no timeout, so `run` goes on waiting. If you interrupt "
                "it, that work stays pending."
            )
        return {future for future, age in ages.items() if age > self._patience}

    def _submit(
        self, record: Record, design: Design, marker: str, may_renew: bool
    ) -> Future[Outcome]:
        assert self._executor is not None
        try:
            return self._executor.submit(evaluate, *self._arguments(record, design), marker)
        except Exception as error:
            # A pool that breaks during `submit` raises whatever its closed pipes do.
            if not pools.is_broken(self._executor):
                raise
            if not may_renew:
                raise BrokenProcessPool(_DIED) from error
        self._executor = pool = pools.replacement(self._executor)
        # After an error or an interruption calls may still be running, and nobody waits for those.
        self.push(lambda kind, *_: pool.shutdown(wait=kind is None, cancel_futures=True))
        return self._submit(record, design, marker, may_renew=False)

    def _arguments(
        self, record: Record, design: Design
    ) -> tuple[Callable[..., Any], dict[str, Any], dict[str, int], list[str], float | None]:
        keywords = {"seed": replicate_seed(design.options.seed, record)} if self._seeded else {}
        parameters = design.space.arguments(record.condition)
        columns = [*design.targets.columns, *design.companions]
        return self._objective, parameters, keywords, columns, self._timeout


def _result(future: Future[Outcome], started: bool) -> Outcome | _Loss:
    """How a call ended, whose future is done or was forgotten by a broken pool."""
    error = future.exception() if future.done() else BrokenProcessPool(_DIED)
    if error is None:
        return future.result()
    if type(error).__name__ == "KilledWorker":  # Dask's, whose worker may be on another machine
        return _Loss(failure(error), started=True)
    if isinstance(error, BrokenProcessPool):
        return _Loss(failure(error), started)
    if isinstance(error, BrokenExecutor | CancelledError):
        raise error  # no fault of the replicate, which stays pending
    return failure(error) if started else _Loss(failure(error), started)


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
