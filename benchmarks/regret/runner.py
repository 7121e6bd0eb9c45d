"""Runs on an executor, each kept in a file of its own so that a stopped benchmark resumes."""

import json
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.regret.catalog import Run
from benchmarks.regret.trial import run_trial
from bts_red.tables.writing import write_file

Trial = Callable[[Run, Path, str, int], dict[str, Any]]


@contextmanager
def open_executor(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """Local processes, or the Dask cluster at the address `scheduler`."""
    if scheduler is not None:
        from distributed import Client

        with Client(scheduler) as client:
            yield client.get_executor()
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def collect(
    runs: list[Run],
    folder: Path,
    executor: Executor,
    data: Path,
    device: str,
    rounds: int,
    trial: Trial = run_trial,
) -> dict[Run, dict[str, Any]]:
    """The record of every run, from `folder` or else computed and stored there."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {run: folder / f"{run.task}.{run.method}.{run.seed}.{rounds}.json" for run in runs}
    records = {run: record for run in runs if (record := _load(paths[run])) is not None}
    futures = {
        executor.submit(on_one_thread, trial, run, data, device, rounds): run
        for run in runs
        if run not in records
    }
    for future in tqdm(
        as_completed(futures), "runs", len(runs), initial=len(records), mininterval=2
    ):
        run = futures[future]
        records[run] = future.result()
        write_file(json.dumps(records[run]).encode(), paths[run], overwrite=True)
    return {run: records[run] for run in runs}


def _load(path: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads(path.read_text()))
    except (FileNotFoundError, json.JSONDecodeError):  # not run yet, or cut off in mid-write
        return None


def on_one_thread(work: Callable[..., Any], *arguments: Any) -> Any:
    """For a worker process: the workers already fill the cores."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        return work(*arguments)
