"""Recovery of a `ProcessPoolExecutor`. This is the one place that reads its private attributes."""

from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

_SETTINGS = ("max_workers", "mp_context", "initializer", "initargs", "max_tasks_per_child")


def is_broken(executor: Executor | None) -> bool:
    """Whether it is a process pool that has lost a worker, from which it never recovers."""
    return isinstance(executor, ProcessPoolExecutor) and bool(vars(executor).get("_broken"))


def replacement(pool: Executor) -> ProcessPoolExecutor:
    """A new pool with all the settings of a broken one."""
    old = vars(pool)
    return ProcessPoolExecutor(**{name: old[f"_{name}"] for name in _SETTINGS if f"_{name}" in old})


def kill_workers(executor: Executor | None) -> bool:
    """End the workers of a process pool, which breaks it. It returns whether this is one."""
    if not isinstance(executor, ProcessPoolExecutor):
        return False
    for worker in list((vars(executor).get("_processes") or {}).values()):
        worker.kill()
    return True


def wake(executor: Executor) -> None:
    """Get a process pool going again, if it has stalled while work is waiting.

    CPython stalls in two ways. With `max_tasks_per_child` it counts workers that have retired as
    idle, and starts no others. And it does not watch a worker that started while it was waiting
    for results, so it misses that worker's death.
    """
    if not isinstance(executor, ProcessPoolExecutor):
        return
    pool: Any = executor
    state = vars(pool)
    with state["_shutdown_lock"]:
        if state["_shutdown_thread"]:
            return
        if state.get("_max_tasks_per_child") and not state["_processes"]:
            while state["_idle_worker_semaphore"].acquire(blocking=False):
                pass
            pool._adjust_process_count()  # noqa: SLF001
        state["_executor_manager_thread_wakeup"].wakeup()
