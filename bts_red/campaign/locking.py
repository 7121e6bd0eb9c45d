"""The lock that lets only one `run` at a time evaluate a campaign's pending work."""

import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bts_red.campaign.storage import StorageError

_WAIT_SECONDS = 2  # Windows may take a moment to release the locks of a process that was killed


class RunLock:
    """For the campaign at `path`, or for one in memory.

    A campaign's file is locked by an open write transaction on an empty database beside it. SQLite
    uses the operating system's locks, on Windows and POSIX, and those end with their process.
    Unlike `flock`, they do not pass to forked workers, which can outlive a killed parent. The empty
    file is never deleted, since two processes could then lock two files of the same name.
    """

    def __init__(self, path: Path | None) -> None:
        self._name = "This campaign" if path is None else str(path)
        self._path = path and path.resolve()  # a symbolic link leads to the same lock
        self._in_memory = threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock, or raise a `StorageError` if another call has it."""
        if self._path is None:
            if not self._in_memory.acquire(blocking=False):
                raise self._taken()
            try:
                yield
            finally:
                self._in_memory.release()
        else:
            with closing(self._lock_file(self._path)):
                yield

    def _lock_file(self, campaign: Path) -> sqlite3.Connection:
        path, connection = campaign.with_name(f"{campaign.name}-lock"), None
        try:
            connection = sqlite3.connect(path, _WAIT_SECONDS, isolation_level=None)
            with suppress(OSError):  # whoever may write the campaign may lock it
                shutil.copymode(campaign, path)
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN IMMEDIATE")
            # SQLite takes no lock on a read-only file, and says so only at the first write.
            connection.execute("PRAGMA user_version = 0")
        except sqlite3.Error as error:
            if connection is not None:
                connection.close()
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise self._taken() from None
            raise StorageError(
                f"{self._name} cannot be run, because {path} cannot be locked: {error}. Nothing "
                "was changed."
            ) from error
        return connection

    def _taken(self) -> StorageError:
        return StorageError(
            f"{self._name} is already being run, by another process or thread. Nothing was "
            "changed. Wait for that run or stop it; to use more workers, give it an `executor`."
        )
