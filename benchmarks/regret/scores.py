"""From the records of runs to ratios of regret, with paired confidence intervals."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.regret.catalog import METHODS, Run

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
    """Regret curves by problem and by name: `method`, or `method/criterion`."""

    def __init__(self, records: Mapping[Run, Mapping[str, Any]]) -> None:
        self.records = records
        self.tasks = list(dict.fromkeys(run.task for run in records))
        self._curves: dict[tuple[str, str], dict[int, list[float]]] = defaultdict(dict)
        for (task, method, seed), record in records.items():
            self._curves[task, method][seed] = record["regret"][METHODS[method].criteria[0]]
            for criterion, curve in record["regret"].items():
                self._curves[task, f"{method}/{criterion}"][seed] = curve

    def curves(self, task: str, name: str) -> pd.DataFrame:
        """Seeds by rounds; empty if the method did not run on the problem."""
        return pd.DataFrame.from_dict(self._curves[task, name], orient="index")

    def ratios(
        self, name: str, peer: str, tasks: Iterable[str], last: bool = False
    ) -> dict[str, Ratio]:
        """Regret over the peer's on the seeds that both ran: over all rounds, or the `last`."""
        found, rng = {}, np.random.default_rng(0)
        for task in tasks:
            both = (self.curves(task, each) for each in (name, peer))
            pairs = pd.concat(
                [c.iloc[:, -1 if last else 0 :].mean(axis=1) for c in both], axis=1
            ).dropna()
            if len(pairs):
                # A method can find the optimum on every seed of a resample; keep the ratio finite.
                values = pairs.to_numpy() + 1e-3 * pairs.to_numpy().mean() + 1e-12
                means = values[rng.integers(len(values), size=(_RESAMPLES, len(values)))].mean(1)
                found[task] = Ratio(np.divide(*values.mean(0)), means[:, 0] / means[:, 1])
        return found

    def average(self, task: str, method: str, key: str) -> float:
        """The mean of another entry of the records, or NaN."""
        own = (r.get(key, []) for run, r in self.records.items() if run[:2] == (task, method))
        return float(pd.Series([v for entry in own for v in np.ravel(entry)], dtype=float).mean())


def geometric_mean(ratios: Mapping[str, Ratio]) -> Ratio:
    values, resamples = zip(*ratios.values())
    return Ratio(np.exp(np.log(values).mean()), np.exp(np.log(resamples).mean(0)))
