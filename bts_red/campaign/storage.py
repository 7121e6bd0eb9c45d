"""A campaign's SQLite file. `docs/storage.md` describes the format."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"BTSR")
_WAIT_SECONDS = 60
_SCHEMA = (
    "CREATE TABLE settings (json TEXT NOT NULL)",
    "CREATE TABLE rounds (number INTEGER PRIMARY KEY, carry TEXT NOT NULL)",
    """CREATE TABLE replicates (
        id TEXT NOT NULL, round INTEGER NOT NULL, status TEXT NOT NULL, condition TEXT NOT NULL,
        proposed TEXT NOT NULL, response TEXT NOT NULL, n INTEGER NOT NULL, sd REAL,
        reason TEXT)""",
    "CREATE UNIQUE INDEX current ON replicates (id) WHERE status != 'corrected'",
    "CREATE TABLE tables_told (digest TEXT PRIMARY KEY)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class StorageError(ValueError):
    """The file cannot be used as a campaign, and was left as it was."""


class Record(NamedTuple):
    """One replicate, or a summary of `n`.

    `status` is pending, done, failed, discarded, or corrected for a value since replaced.
    `response` has a number or None for each response column.
    """

    id: str
    round: int
    status: str
    condition: tuple[Any, ...]
    proposed: tuple[Any, ...] | None = None
    response: tuple[float | None, ...] | None = None
    n: int = 1
    sd: float | None = None
    reason: str | None = None


class Transaction:
    """Reads and writes that all happen, or none."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.run = connection.execute

    def settings(self) -> dict[str, Any]:
        rows = self.run("SELECT json FROM settings").fetchall()
        if len(rows) != 1:
            raise sqlite3.DatabaseError("the settings are missing")
        return dict(json.loads(rows[0][0]))

    def records(self) -> list[Record]:
        return self._select("ORDER BY rowid")

    def current(self, identifier: str) -> Record:
        return self._select("WHERE id = ? AND status != 'corrected'", identifier)[0]

    def last_round(self) -> tuple[int, Any]:
        """The number of the last round asked for, and its carry-over."""
        row = self.run("SELECT number, carry FROM rounds ORDER BY number DESC LIMIT 1").fetchone()
        number, carry = (row[0], json.loads(row[1])) if row else (0, None)
        return number, carry and (tuple(carry[0]), carry[1])

    def add_round(self, number: int, carry: Any) -> None:
        self.run("INSERT INTO rounds VALUES (?, ?)", (number, json.dumps(carry)))

    def save(self, records: Iterable[Record]) -> None:
        """Add the records, or update those whose id is there."""
        self._connection.executemany(
            """INSERT INTO replicates VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)
            ON CONFLICT (id) WHERE status != 'corrected' DO UPDATE SET status = excluded.status,
            condition = excluded.condition, response = excluded.response, n = excluded.n,
            sd = excluded.sd, reason = excluded.reason""",
            ((*record[:3], *map(json.dumps, record[3:6]), *record[6:]) for record in records),
        )

    def first_telling(self, digest: str) -> bool:
        """Note a table that has no ids, and say whether it is new."""
        return self.run("INSERT OR IGNORE INTO tables_told VALUES (?)", (digest,)).rowcount == 1

    def _select(self, clause: str, *values: str) -> list[Record]:
        def unpack(text: str) -> Any:
            value = json.loads(text)
            return value and tuple(value)

        rows = self.run(f"SELECT * FROM replicates {clause}", values)
        return [Record._make((*row[:3], *map(unpack, row[3:6]), *row[6:])) for row in rows]


class Store:
    """The file at `path`, or a database in memory. A file is open only during a transaction."""

    def __init__(self, path: Path | None) -> None:
        self._path = path and path.absolute()
        self._name = str(path)
        self._memory = None
        if path is None:
            self._memory = sqlite3.connect(
                ":memory:", isolation_level=None, check_same_thread=False
            )

    @classmethod
    def create(cls, path: Path | None, settings: dict[str, Any]) -> Store:
        store, text = cls(path), json.dumps(settings, allow_nan=False)
        if path is not None:
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                raise FileExistsError(
                    f"{path} already exists; open it, or choose another name."
                ) from None
        with store.transaction(write=True) as transaction:
            for statement in _SCHEMA:
                transaction.run(statement)
            transaction.run("INSERT INTO settings VALUES (?)", (text,))
        return store

    @classmethod
    def open(cls, path: Path) -> Store:
        if not path.is_file():
            raise FileNotFoundError(f"There is no campaign file {path}.")
        store = cls(path)
        with store.transaction() as transaction:
            (application,), (version,) = (
                transaction.run(f"PRAGMA {name}").fetchone()
                for name in ("application_id", "user_version")
            )
            if application != _APPLICATION_ID:
                raise StorageError(f"{path} is not a bts_red campaign file.")
            if version > FORMAT_VERSION:
                raise StorageError(
                    f"{path} has format {version}, newer than the {FORMAT_VERSION} that this "
                    "release reads. Upgrade bts_red."
                )
            (verdict,) = transaction.run("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise sqlite3.DatabaseError(verdict)
        return store

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[Transaction]:
        """A writer takes the lock before it reads, so that two cannot act on the same state."""
        try:
            with self._connect() as connection, connection:
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield Transaction(connection)
        except (sqlite3.Error, json.JSONDecodeError, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(
                ("SQLITE_BUSY", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_CANTOPEN")
            ):
                raise StorageError(f"{self._name} cannot be used now: {error}.") from error
            raise StorageError(
                f"{self._name} is damaged, or is not a campaign file ({error}). "
                "It was left as it is; restore it from a copy."
            ) from error

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        if self._path is None:
            assert self._memory is not None
            yield self._memory
            return
        address = f"{self._path.as_uri()}?mode=rw"
        with closing(
            sqlite3.connect(address, _WAIT_SECONDS, isolation_level=None, uri=True)
        ) as file:
            file.execute("PRAGMA synchronous = EXTRA")
            yield file
