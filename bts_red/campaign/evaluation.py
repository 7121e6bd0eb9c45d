"""One call of the user's function, wherever it runs. Workers import this module, not torch."""

import inspect
import math
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """The response's columns, or why there are none."""

    response: tuple[float | None, ...] | None
    reason: str | None = None
    details: str = ""


def takes_seed(objective: Callable[..., Any]) -> bool:
    try:
        return "seed" in inspect.signature(objective).parameters
    except (TypeError, ValueError):  # some built-in callables have no signature
        return False


def evaluate(
    objective: Callable[..., Any],
    parameters: dict[str, Any],
    keywords: dict[str, int],
    responses: Sequence[str],
    timeout: float | None,
    marker: str | None,
) -> Outcome:
    """Call `objective`. The clock runs here, so time in an executor's queue does not count.

    The file `marker` is created first, to show that the call has started. Its name also makes the
    call unique: Dask would run replicates with equal arguments once.
    """
    if marker is not None:
        with suppress(OSError):  # on another machine its folder does not exist
            Path(marker).touch()

    def call() -> Outcome:
        try:
            return _read(objective(parameters, **keywords), responses)
        except (Exception, SystemExit) as error:
            return failure(error)

    if timeout is None:
        return call()
    result: Future[Outcome] = Future()
    # Python cannot stop a thread: one that overruns is left behind, and its result ignored.
    threading.Thread(target=lambda: result.set_result(call()), daemon=True).start()
    try:
        return result.result(timeout)
    except TimeoutError:
        return Outcome(None, f"timed out after {timeout:g} s")


def failure(error: BaseException) -> Outcome:
    reason = "".join(c if c.isprintable() else " " for c in f"{type(error).__name__}: {error}")
    return Outcome(None, reason[:1000], "".join(traceback.format_exception(error)))


def _number(value: Any) -> float:
    """Text such as "<0.05" is a value past a limit."""
    if isinstance(value, str) and value[:1] in ("<", ">"):
        from bts_red.tables.markers import parse_result

        if (bound := parse_result(value)) is not None:
            return bound
    return float(value)


def _read(result: Any, responses: Sequence[str]) -> Outcome:
    if not isinstance(result, Mapping) and len(responses) == 1:
        result = {responses[0]: result}
    if not isinstance(result, Mapping) or not set(responses) <= set(result):
        raise TypeError(
            f"the objective must return a dict of {list(responses)}, got {result!r:.200}"
        )
    values = [
        math.nan if len(responses) > 1 and result[k] is None else _number(result[k])
        for k in responses
    ]
    usable = tuple(value if abs(value) <= 1e150 else None for value in values)
    reason = f"the objective returned {', '.join(map(str, values))}" if None in usable else None
    return Outcome(None if set(usable) == {None} else usable, reason)
