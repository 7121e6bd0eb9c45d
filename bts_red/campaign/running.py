"""Pending replicates evaluated in this process or on an executor."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from typing import Any

import numpy as np

from bts_red.campaign.evaluation import Outcome, evaluate, failure, takes_seed
from bts_red.campaign.storage import Record

_SEEDS = 2**31 - 1  # a prime, and within what every random number generator accepts


def replicate_seed(campaign_seed: int, record: Record) -> int:
    """A seed that follows from the id. Those of a campaign's first 21,000 rounds all differ."""
    stride, start = np.random.default_rng(campaign_seed).integers(1, _SEEDS, 2).tolist()
    position = record.round * 100_001 + int(record.id.rpartition("-")[2])
    return int((start + stride * position) % _SEEDS)


def run_replicates(
    objective: Callable[..., Any],
    records: Sequence[Record],
    store: Callable[[Record, Outcome], None],
    *,
    factors: Sequence[str],
    responses: Sequence[str],
    seed: int,
    executor: Executor | None,
    timeout: float | None,
) -> None:
    """Evaluate `records`, and `store` each outcome as it arrives."""
    seeded = takes_seed(objective)

    def jobs() -> Iterator[tuple[Record, tuple[Any, ...]]]:
        for record in records:
            keywords = {"seed": replicate_seed(seed, record)} if seeded else {}
            parameters = dict(zip(factors, record.condition))
            yield record, (objective, parameters, keywords, responses, timeout, uuid.uuid4().hex)

    if executor is None:
        for record, arguments in jobs():
            store(record, evaluate(*arguments))
        return
    futures: dict[Future[Outcome], Record] = {}
    try:
        for record, arguments in jobs():
            futures[executor.submit(evaluate, *arguments)] = record
        for future in as_completed(list(futures)):
            try:
                outcome = future.result()
            except (BrokenExecutor, CancelledError):
                raise  # no fault of the replicate, which stays pending
            except Exception as error:
                outcome = failure(error)
            store(futures[future], outcome)
            del futures[future]
    finally:
        for future, record in futures.items():
            if not future.cancel() and future.done() and future.exception() is None:
                store(record, future.result())
