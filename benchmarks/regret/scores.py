"""From the records of runs to ratios of regret, with paired confidence intervals."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.regret.catalog import Run

_RESAMPLES = 4000


class Ratio(NamedTuple):
    """A ratio of mean regrets, and its values over bootstrap resamples of the seeds."""

    value: float
    resamples: np.ndarray

    @property
    def interval(self) -> np.ndarray:
        return np.quantile(self.resamples, [0.025, 0.975])

    def __str__(self) -> str:
        return "{:.2f} [{:.2f}, {:.2f}]".format(self.value, *self.interval)


class Scores:
    """Regret curves by problem and by name: `method/criterion`, or `method` for its first."""

    def __init__(self, records: Mapping[Run, Mapping[str, Any]]) -> None:
        self.records = records
        self.tasks = list(dict.fromkeys(run.task for run in records))
        self._curves: dict[tuple[str, str], dict[int, list[float]]] = defaultdict(dict)
        for (task, method, seed), record in records.items():
            self._curves[task, method][seed] = next(iter(record["regret"].values()))
            for criterion, curve in record["regret"].items():
                self._curves[task, f"{method}/{criterion}"][seed] = curve

    def curves(self, task: str, name: str) -> pd.DataFrame:
        """Seeds by rounds; empty if the method did not run on the problem."""
        return pd.DataFrame.from_dict(self._curves[task, name], orient="index")

    def ratios(
        self, name: str, peer: str, tasks: Iterable[str], last: bool = False
    ) -> dict[str, Ratio]:
        """Regret over the peer's on the seeds that both ran: over all rounds, or the `last`."""
        found = {task: self.ratio((task, name), (task, peer), last) for task in tasks}
        return {task: ratio for task, ratio in found.items() if ratio is not None}

    def ratio(
        self, first: tuple[str, str], second: tuple[str, str], last: bool = False
    ) -> Ratio | None:
        """The same between any two pairs of a problem and a name."""
        both = (
            self.curves(*each).iloc[:, -1 if last else 0 :].mean(axis=1) for each in (first, second)
        )
        pairs = pd.concat(both, axis=1).dropna().to_numpy(float)
        if not len(pairs):
            return None
        # A method can find the optimum on every seed of a resample; keep the ratio finite.
        values = pairs + 1e-3 * pairs.mean() + 1e-12
        rng = np.random.default_rng(list(first[0].encode()))
        means = values[rng.integers(len(values), size=(_RESAMPLES, len(values)))].mean(1)
        return Ratio(np.divide(*values.mean(0)), means[:, 0] / means[:, 1])

    def entries(self, task: str, method: str, key: str) -> np.ndarray:
        """Another entry of the records, with a row for each seed."""
        return np.array(
            [r[key] for run, r in self.records.items() if run[:2] == (task, method) and key in r]
        )

    def average(self, task: str, method: str, key: str) -> float:
        """The mean of another entry of the records, or NaN."""
        values = self.entries(task, method, key)
        return float(values.mean()) if values.size else np.nan


def geometric_mean(ratios: Mapping[str, Ratio]) -> Ratio:
    values, resamples = zip(*ratios.values())
    return Ratio(np.exp(np.log(values).mean()), np.exp(np.log(resamples).mean(0)))
