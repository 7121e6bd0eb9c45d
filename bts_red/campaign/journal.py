"""A campaign's stored state, read under its settings of the moment."""

from __future__ import annotations

import secrets
import string
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from bts_red._checks import InputError
from bts_red.campaign.locking import RunLock
from bts_red.campaign.records import Record, observations_of
from bts_red.campaign.storage import StorageError, Store, Transaction
from bts_red.factors.space import Condition
from bts_red.study.design import Design
from bts_red.study.results import Carry, Observation

_TAG_LETTERS = sorted(set(string.ascii_uppercase) - set("AEIOUY"))  # so that no tag spells a word


class State:
    """The campaign within one transaction. Rows from before an amendment are filled out."""

    def __init__(self, transaction: Transaction, settings: dict[str, Any], design: Design) -> None:
        self.transaction, self.settings, self.design = transaction, settings, design
        self.columns: list[str] = settings["columns"]

    @cached_property
    def records(self) -> list[Record]:
        return [self.filled(record) for record in self.transaction.records()]

    @property
    def current(self) -> dict[str, Record]:
        return {record.id: record for record in self.records if record.status != "corrected"}

    @property
    def pending(self) -> list[Record]:
        return [record for record in self.records if record.status == "pending"]

    @property
    def observations(self) -> dict[str, list[Observation]]:
        return observations_of(self.records, self.design, self.columns)

    def last_round(self) -> tuple[int, Carry]:
        number, carry = self.transaction.last_round()
        return number, carry and (self.design.space.settled(self._condition(carry[0])), carry[1])

    def filled(self, record: Record) -> Record:
        response = record.response
        return record._replace(
            condition=self._condition(record.condition),
            proposed=record.proposed and self._condition(record.proposed),
            response=response and (*response, *[None] * (len(self.columns) - len(response))),
        )

    def _condition(self, values: Condition) -> Condition:
        space = self.design.space
        added = [None if f.conditional else f.past for f in space.factors[len(values) :]]
        return (*values, *space.settled((*values, *added))[len(values) :]) if added else values


class Journal:
    """A store, and its settings, which another process may amend at any time."""

    def __init__(self, store: Store, path: Path | None) -> None:
        self._store, self._path, self.run_lock = store, path, RunLock(path)
        self._parsed: tuple[dict[str, Any], Design] | None = None

    @contextmanager
    def open(self, write: bool = False) -> Iterator[State]:
        try:
            with self._store.transaction(write) as transaction:
                settings = transaction.settings()
                yield State(transaction, settings, self._design(settings))
        except KeyError as error:
            if self._parsed is not None:
                raise
            raise self._damaged(error) from error

    def suffix(self, state: State) -> str:
        """What tells this file's ids from those of any other. It is drawn at the first round.

        A campaign in memory has none, so that a script gives the same ids each time it runs.
        """
        if self._path is None:
            return ""
        if "tag" not in state.settings:
            tag = "".join(secrets.choice(_TAG_LETTERS) for _ in range(5))
            state.settings = state.settings | {"tag": tag}
            state.transaction.save_settings(state.settings)
        return f"-{state.settings['tag']}"

    def _design(self, settings: Mapping[str, Any]) -> Design:
        untagged = {key: value for key, value in settings.items() if key != "tag"}
        if self._parsed is None or self._parsed[0] != untagged:
            try:
                self._parsed = untagged, Design.parse(settings)
            except (TypeError, InputError) as error:
                raise self._damaged(error) from error
        return self._parsed[1]

    def _damaged(self, error: Exception) -> StorageError:
        return StorageError(f"{self._path} is damaged: its settings cannot be read ({error}).")
