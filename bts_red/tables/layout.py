"""Long, wide and summary layouts, brought to one form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bts_red.tables.replicates import pooling_warnings
from bts_red.tables.sheet import TableError
from bts_red.tables.table import Table


@dataclass(frozen=True)
class Layout:
    """Which columns hold results. Several `response` columns are replicates of each other."""

    response: Sequence[str]
    sd: str | None = None
    sem: str | None = None
    count: str | int | None = None  # a column, or one count for all rows

    def __post_init__(self) -> None:
        if self.sd is not None and self.sem is not None:
            raise TableError(f"Give `sd` ({self.sd!r}) or `sem` ({self.sem!r}), not both.")
        if (self.count is None) != (self.spread is None):
            raise TableError("A summary needs a count column, together with an sd or a sem column.")
        if self.count is not None and len(self.response) != 1:
            raise TableError(f"A summary has one column of means, got {list(self.response)}.")

    @property
    def spread(self) -> str | None:
        return self.sem if self.sd is None else self.sd

    @property
    def columns(self) -> list[str]:
        return [
            *self.response,
            *(name for name in (self.spread, self.count) if isinstance(name, str)),
        ]

    def read(self, table: Table, factors: Sequence[str]) -> pd.DataFrame:
        """One line for each result: its `row` in the table, `mean`, `sd`, `n` and `side`."""
        names = [*factors, *self.columns]
        positions = [table.position(name) for name in names]
        for name, position in zip(names, positions):
            if positions.count(position) > 1:
                raise TableError(f"Column {name!r} is given twice among the factors and results.")
        rows = np.arange(len(table)).repeat(len(self.response))
        columns = zip(*(table.readings(name) for name in self.response))
        means, sides = (np.column_stack(parts).ravel() for parts in columns)
        if self.count is None or self.spread is None:
            table.notes += pooling_warnings(
                self.response, means.reshape(len(table), len(self.response))
            )
            return pd.DataFrame({"row": rows, "mean": means, "sd": np.nan, "n": 1, "side": sides})
        sd = table.results(self.spread)
        n = (
            table.results(self.count)
            if isinstance(self.count, str)
            else np.full(len(sd), self.count)
        )
        means = np.where(n == 0, np.nan, means)
        n = np.where(np.isnan(means), 1, n)
        for name, values, bad, requirement in (
            (
                str(self.count),
                n,
                ~((n >= 1) & (n < 1e9) & (n == n.round())),
                "a whole number of replicates",
            ),
            (self.spread, sd, sd < 0, "a non-negative spread"),
            (self.response[0], means, (sides != 0) & (n > 1), "a mean, but a limit"),
        ):
            if bad.any():
                raise table.error(
                    int(bad.argmax()), name, f"{values[bad][0]:g} is not {requirement}."
                )
        sd = sd if self.sem is None else sd * np.sqrt(n)
        return pd.DataFrame(
            {"row": rows, "mean": means, "sd": sd, "n": n.astype(int), "side": sides}
        )


def summarize(conditions: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The factors, then n, mean and sd, for each condition in order of appearance."""
    group = conditions.groupby(list(conditions), sort=False).ngroup().to_numpy()
    done = results.assign(group=group[results["row"]]).dropna(subset="mean")

    def total(values: pd.Series) -> pd.Series:
        return values.groupby(done["group"]).sum()

    n = total(done["n"])
    mean = total(done["n"] * done["mean"]) / n
    within = (done["n"] - 1).where(done["sd"].notna(), 0)
    between = done["n"] * (done["mean"] - done["group"].map(mean)) ** 2
    sd = np.sqrt(total(within * done["sd"].fillna(0) ** 2 + between) / (total(within + 1) - 1))
    distinct = conditions.drop_duplicates().reset_index(drop=True)
    return with_columns(
        distinct, {"n": n.reindex(distinct.index, fill_value=0), "mean": mean, "sd": sd}
    )


def free_name(name: str, taken: Any) -> str:
    """Our column's name, with underscores added while one of the user's has it."""
    while name in taken:
        name += "_"
    return name


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """`frame` followed by our own `columns`, which never replace one of the user's."""
    frame = frame.copy()
    for name, values in columns.items():
        frame[free_name(name, frame.columns)] = values
    return frame
