"""A campaign's export, recognized when it comes back as a table of results."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bts_red.tables.cells import fold
from bts_red.tables.table import Table

STATES = ("pending", "done", "failed", "discarded", "excluded", "corrected")
LIVE = ("done", "failed")


class Export(NamedTuple):
    """Each row's status, and the names that the export's own columns have in this table."""

    status: np.ndarray
    names: dict[str, str]

    @classmethod
    def of(cls, table: Table) -> Export | None:
        """None unless the table has ids, rounds and our statuses."""
        names = {}
        for key in ("id", "round", "status", "reason", "n", "sd"):
            # Ours gave way to a column of the user's by taking underscores.
            if spellings := [name for name in table.header if fold(name).rstrip("_") == key]:
                names[key] = max(spellings, key=len)
        if not {"id", "round", "status"} <= set(names):
            return None
        status = np.array([fold(cell) for cell in table.cells(names["status"])])
        return cls(status, names) if len(status) and np.isin(status, STATES).all() else None

    @property
    def live(self) -> np.ndarray:
        return np.isin(self.status, LIVE)
