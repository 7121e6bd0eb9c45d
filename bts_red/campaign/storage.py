"""A campaign's SQLite file. `docs/storage.md` describes the format."""

from __future__ import annotations

import json
import os
import sqlite3
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from bts_red.campaign.records import Record
from bts_red.campaign.settings import upgraded
from bts_red.tables.markers import parse_result, side_of

FORMAT_VERSION = 4
_APPLICATION_ID = int.from_bytes(b"BTSR")
_WAIT_SECONDS = 60
_FORMAT_1 = (
    "CREATE TABLE settings (json TEXT NOT NULL)",
    "CREATE TABLE rounds (number INTEGER PRIMARY KEY, carry TEXT NOT NULL)",
    """CREATE TABLE replicates (
        id TEXT NOT NULL, round INTEGER NOT NULL, status TEXT NOT NULL, condition TEXT NOT NULL,
        proposed TEXT NOT NULL, response TEXT NOT NULL, n INTEGER NOT NULL, sd REAL,
        reason TEXT)""",
    "CREATE UNIQUE INDEX current ON replicates (id) WHERE status != 'corrected'",
    "CREATE TABLE tables_told (digest TEXT PRIMARY KEY)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
)
_FORMAT_2 = (
    "ALTER TABLE replicates ADD COLUMN block TEXT",
    "ALTER TABLE replicates ADD COLUMN extra TEXT NOT NULL DEFAULT 'null'",
    "CREATE TABLE changes (round INTEGER NOT NULL, kind TEXT NOT NULL, json TEXT NOT NULL)",
)
_STAMP = f"PRAGMA user_version = {FORMAT_VERSION}"  # formats 3 and 4 add no table or column
# Errors of the moment or of the place, which say nothing against the file.
_PASSING = ("BUSY", "LOCKED", "READONLY", "FULL", "CANTOPEN", "IOERR", "PERM", "NOMEM", "NOLFS")


class StorageError(ValueError):
    """The file cannot be used as a campaign, and was left as it was."""


class Transaction:
    """Reads and writes that all happen, or none."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.run = connection.execute

    def settings(self) -> dict[str, Any]:
        rows = self.run("SELECT json FROM settings").fetchall()
        if len(rows) != 1:
            raise sqlite3.DatabaseError("the settings are missing")
        settings = dict(json.loads(rows[0][0]))
        return upgraded(settings, self.version)

    @property
    def version(self) -> int:
        return int(self.run("PRAGMA user_version").fetchone()[0])

    def migrate(self) -> None:
        """To the current format, as part of this transaction."""
        if 0 < self.version < FORMAT_VERSION:
            settings, misread = self.settings(), self._misread()
            for statement in (*(_FORMAT_2 if self.version == 1 else ()), _STAMP):
                self.run(statement)
            self.save_settings(settings)
            self.save(misread.values())

    def save_settings(self, settings: dict[str, Any]) -> None:
        self.run("DELETE FROM settings")
        self.run("INSERT INTO settings VALUES (?)", (json.dumps(settings, allow_nan=False),))

    def changes(self) -> list[tuple[int, str, Any]]:
        rows = self.run("SELECT * FROM changes ORDER BY rowid") if self.version > 1 else ()
        return [(number, kind, json.loads(text)) for number, kind, text in rows]

    def add_change(self, kind: str, details: Any) -> None:
        row = (self.last_round()[0], kind, json.dumps(details))
        self.run("INSERT INTO changes VALUES (?, ?, ?)", row)

    def records(self) -> list[Record]:
        misread = self._misread()
        records = self._select("ORDER BY rowid")
        return [misread.get(r.id, r) if r.status == "done" else r for r in records]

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
            """INSERT INTO replicates VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
            ON CONFLICT (id) WHERE status != 'corrected' DO UPDATE SET status = excluded.status,
            condition = excluded.condition, response = excluded.response, n = excluded.n,
            sd = excluded.sd, reason = excluded.reason, block = excluded.block,
            extra = excluded.extra""",
            map(_packed, records),
        )

    def first_telling(self, digest: str) -> bool:
        """Note a table that has no ids, and say whether it is new."""
        return self.run("INSERT OR IGNORE INTO tables_told VALUES (?)", (digest,)).rowcount == 1

    def _misread(self) -> dict[str, Record]:
        """Format 2 called a run done if it had any response. One with no objective has failed."""
        if self.version != 2:
            return {}
        settings = self.settings()
        names = settings["response"] or settings["objectives"]
        places = [settings["columns"].index(name) for name in names]
        return {
            r.id: r._replace(status="failed")
            for r in self._select("WHERE status = 'done'")
            if r.response and all(j < len(r.response) and r.response[j] is None for j in places)
        }

    def _select(self, clause: str, *values: str) -> list[Record]:
        rows = self.run(f"SELECT * FROM replicates {clause}", values)
        return list(map(_unpacked, rows))


def _packed(record: Record) -> tuple[Any, ...]:
    """A value past a limit is stored as text, such as "<0.05"."""
    response = record.response and [f"{v}" if side_of(v) else v for v in record.response]
    lists = map(json.dumps, (record.condition, record.proposed, response))
    return *record[:3], *lists, *record[6:10], json.dumps(record.extra)


def _unpacked(row: tuple[Any, ...]) -> Record:
    condition, proposed, response = map(json.loads, row[3:6])
    response = response and [parse_result(v) if isinstance(v, str) else v for v in response]
    lists = (values and tuple(values) for values in (condition, proposed, response))
    return Record(*row[:3], *lists, *row[6:10], *map(json.loads, row[10:]))


class Store:
    """The file at `path`, or a database in memory. A file is open only during a transaction."""

    def __init__(self, path: Path | None, name: str | None = None) -> None:
        self._path = path and path.absolute()
        self._name = "The campaign" if path is None else name or str(path)
        self._lock = threading.RLock()  # threads share the one connection to memory
        self._memory = None
        if path is None:
            self._memory = sqlite3.connect(
                ":memory:", isolation_level=None, check_same_thread=False
            )

    @classmethod
    def create(cls, path: Path | None, settings: dict[str, Any]) -> Store:
        """A file is built aside and then given its name, so that a failure leaves no stub."""
        if path is None:
            return cls(None).initialize(settings)
        taken = FileExistsError(f"{path} already exists; open it, or choose another name.")
        if os.path.lexists(path):
            raise taken
        if not path.absolute().parent.is_dir():
            raise FileNotFoundError(f"There is no folder {path.parent}.")
        with tempfile.TemporaryDirectory(dir=path.absolute().parent, prefix=".bts_red") as folder:
            (partial := Path(folder, path.name)).touch()
            cls(partial, name=str(path)).initialize(settings)
            try:
                os.link(partial, path)
            except FileExistsError:
                raise taken from None
            except OSError:  # some file systems have no links
                partial.rename(path)
        return cls(path)

    def initialize(self, settings: dict[str, Any]) -> Store:
        with self.transaction(write=True) as transaction:
            for statement in (*_FORMAT_1, *_FORMAT_2, _STAMP):
                transaction.run(statement)
            transaction.save_settings(settings)
        return self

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
        """A writer takes the lock before it reads, so that two cannot act on the same state.

        It also brings an older file to the current format. A reader leaves the file as it is.
        """
        try:
            with self._connect() as connection, connection:
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                if write:
                    Transaction(connection).migrate()
                yield Transaction(connection)
        except (sqlite3.Error, json.JSONDecodeError, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.removeprefix("SQLITE_").startswith(_PASSING):
                hint = " Check for a full disk, a quota or a limit on file size." * (
                    code.startswith(("SQLITE_FULL", "SQLITE_IOERR"))
                )
                raise StorageError(
                    f"{self._name} cannot be used now: {error}. Nothing was changed.{hint}"
                ) from error
            raise StorageError(
                f"{self._name} is damaged, or is not a campaign file ({error}). "
                "It was left as it is; restore it from a copy."
            ) from error

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        if self._path is None:
            assert self._memory is not None
            with self._lock:
                yield self._memory
            return
        with closing(
            sqlite3.connect(address(self._path), _WAIT_SECONDS, isolation_level=None, uri=True)
        ) as file:
            file.execute("PRAGMA synchronous = EXTRA")
            yield file


def address(path: PurePath) -> str:
    """SQLite's URI for a file that exists. It refuses a host, so a UNC path keeps its slashes."""
    text = path.as_posix()
    return f"file://{'/' * (not text.startswith('/'))}{quote(os.fsencode(text), safe='/:')}?mode=rw"
