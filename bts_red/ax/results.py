"""An Ax experiment's finished trials as observations. `docs/ax.md` gives the rule for counts."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from ax.core.base_trial import BaseTrial, TrialStatus
from ax.exceptions.core import UserInputError

from bts_red.ax.rounds import kept_replicates, planned_count, round_of
from bts_red.ax.targets import COUNT, LOG_SD
from bts_red.ax.translation import Translation
from bts_red.study.results import Observation

# A trial that was stopped early has no final result. It counts as failed, so that the search does
# not keep coming back to where runs are stopped.
_WITHOUT_RESULTS = (TrialStatus.FAILED, TrialStatus.EARLY_STOPPED)
_DECIMALS = 10  # that Ax stores
_TOO_SMALL = 1e-8

Metrics = Mapping[str, tuple[float, float]]  # each one's mean and sem
Summary = tuple[float, float, int]


class Results:
    """Reads the data once, for any number of responses."""

    def __init__(self, translation: Translation) -> None:
        self._translation = translation
        self._data: dict[tuple[int, str], dict[str, tuple[float, float]]] = defaultdict(dict)
        for row in translation.experiment.lookup_data().df.itertuples():
            self._data[int(row.trial_index), row.arm_name][row.metric_name] = row.mean, row.sem

    def observations(self, weights: Mapping[str, float]) -> list[Observation]:
        """Of a weighted sum of metrics. A trial that no node made joins the round before it."""
        translation, observations, number = self._translation, [], 0
        for index, trial in sorted(translation.experiment.trials.items()):
            number = round_of(trial.generator_runs) or number
            for arm in trial.arms if trial.status.is_terminal else ():
                if translation.is_modelled(arm.parameters):
                    condition = translation.condition(arm.parameters)
                    rows = list(self._rows(trial, self._data.get((index, arm.name), {}), weights))
                    observations += [
                        Observation(
                            condition,
                            *row,
                            number,
                            None,
                            f"trial {index}" + f", replicate {place + 1}" * (len(rows) > 1),
                        )
                        for place, row in rows
                    ]
        return observations

    def warn_of_tiny_metrics(self) -> None:
        for name in self._translation.targets.columns:
            sizes = [abs(metrics[name][0]) for metrics in self._data.values() if name in metrics]
            if len(sizes) >= 3 and max(sizes) < _TOO_SMALL:
                warnings.warn(
                    f"All values of the metric {name!r} are below {_TOO_SMALL:g} in size. Ax "
                    f"stores {_DECIMALS} decimals, which rounds such values to zero. Rescale the "
                    "metric.",
                    UserWarning,
                    stacklevel=4,
                )

    def _rows(
        self, trial: BaseTrial, metrics: Metrics, weights: Mapping[str, float]
    ) -> Iterator[tuple[int, Summary]]:
        kept, targets = kept_replicates(trial), self._translation.targets
        # A replicate without an objective has failed. Other responses may have gaps.
        needed = any(weights == targets.responses[name] for name in targets.objectives)
        lost = needed and set(weights) <= set(kept) and not set(weights) <= set(metrics)
        if trial.status in _WITHOUT_RESULTS or (lost and trial.status.is_completed):
            count = max(map(len, kept.values()), default=planned_count(trial.generator_runs) or 1)
            yield 0, (math.nan, math.nan, count)
        elif trial.status.is_completed and set(weights) <= set(metrics):
            if _agree(kept, metrics, weights):
                values = total(kept, weights)
                for place in (~np.isnan(values) | needed).nonzero()[0]:
                    yield int(place), (float(values[place]), math.nan, 1)
            elif not math.isnan(
                (
                    summary := _summarize(
                        trial, metrics, weights, weights == targets.responses[targets.main]
                    )
                )[0]
            ):
                yield 0, summary


def total(columns: Mapping[str, np.ndarray], weights: Mapping[str, float]) -> np.ndarray:
    return np.asarray(np.sum([weight * columns[name] for name, weight in weights.items()], axis=0))


def _agree(kept: Mapping[str, np.ndarray], metrics: Metrics, weights: Mapping[str, float]) -> bool:
    """Whether the replicates are there, and no other data have been attached over them since."""
    return set(weights) <= set(kept) and all(
        np.isfinite(kept[name]).any()
        and any(
            math.isclose(values.mean(), metrics[name][0], rel_tol=1e-9, abs_tol=10.0**-_DECIMALS)
            for values in (
                kept[name][np.isfinite(mask)] for mask in (kept[name], total(kept, weights))
            )
            if len(values)
        )
        for name in weights
    )


def _summarize(
    trial: BaseTrial, metrics: Metrics, weights: Mapping[str, float], main: bool
) -> Summary:
    # Rounding now makes a reloaded client see the same numbers.
    stored = {name: np.round(pair, _DECIMALS) for name, pair in metrics.items()}
    count = stored.get(COUNT, [None])[0]
    for name in weights:
        mean, sem = stored[name]
        if math.isinf(mean) or math.isinf(sem) or sem < 0:
            raise UserInputError(f"Trial {trial.index} has mean {mean} and sem {sem} for {name!r}.")
    if count is not None and not (count >= 1 and float(count).is_integer()):
        raise UserInputError(f"Trial {trial.index} has {COUNT}={count}, which is not a count.")
    mean = sum(weight * stored[name][0] for name, weight in weights.items())
    sem = math.hypot(*(weight * stored[name][1] for name, weight in weights.items()))
    # A bare value is one run, however many were asked for.
    n = int(count or (1 if math.isnan(sem) else planned_count(trial.generator_runs) or 2))
    if main and len(weights) > 1 and LOG_SD in stored:
        return mean, math.exp(2 * stored[LOG_SD][0]), n
    return mean, n * sem**2, n
