"""Which calls on an executor have started.

A future cannot say: a process pool calls work running while it is still queued, and Dask never
does. So each call creates a file as it starts, which is seen if its worker is on this machine.
"""

import os
import tempfile
import time
import uuid
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from typing import Any


class Starts:
    """The marker files of one executor's calls, in a temporary folder.

    Attributes:
        are_visible: Whether a missing file means that a call has not started. That is known of the
            standard pools, and of any other executor once one of its calls has left a file.
    """

    def __init__(self, executor: Executor | None) -> None:
        self.are_visible = isinstance(executor, ProcessPoolExecutor | ThreadPoolExecutor)
        self._folder = tempfile.TemporaryDirectory(prefix="bts_red-", ignore_cleanup_errors=True)
        self._first_seen: dict[str, float] = {}

    def new_marker(self) -> str:
        """The path of the file that one call is to create."""
        os.makedirs(self._folder.name, 0o700, exist_ok=True)  # old temporary folders get purged
        return os.path.join(self._folder.name, uuid.uuid4().hex)

    def seconds_running(self, marker: str, future: Future[Any]) -> float:
        """The time since a call was first seen to have started, or 0 while it is queued."""
        if marker not in self._first_seen:
            if not (self._exists(marker) or (not self.are_visible and future.running())):
                return 0.0
            self._first_seen[marker] = time.monotonic()
        return time.monotonic() - self._first_seen[marker]

    def finish(self, marker: str) -> bool:
        """Forget a call that has ended, and return whether it may have started."""
        started = self._first_seen.pop(marker, None) is not None or self._exists(marker)
        with suppress(OSError):
            os.remove(marker)
        return started or not self.are_visible

    def close(self) -> None:
        self._folder.cleanup()

    def _exists(self, marker: str) -> bool:
        exists = os.path.exists(marker)
        self.are_visible |= exists
        return exists
