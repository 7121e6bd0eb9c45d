"""Methods that take named factors: our `Campaign`, and Ax's `Client` with its default strategy."""

import logging
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.regret.planner import Planner, Setting, evenly
from bts_red import Campaign, ReplicateBatch
from bts_red.planning.rounds import next_round


class InCampaign(Planner):
    """A campaign with its defaults, but for the `options`."""

    def __init__(self, setting: Setting, **options: Any) -> None:
        super().__init__(setting)
        options |= {"budget": setting.budget, "seed": setting.seed, "device": str(setting.device)}
        self._campaign = Campaign(setting.problem.factors, response="y", **options)

    def learn(self) -> None:
        new = self._news()
        values = self.setting.problem.values
        rows = [values(x.cpu().numpy()) | {"y": y} for x, ys in new for y in ys.tolist()]
        self._campaign.tell(pd.DataFrame(rows))

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        asked = self._campaign.ask()
        counts = torch.tensor(asked["n"].tolist())
        return ReplicateBatch(self._points(asked), counts, next_round(previous))

    def report(self, criterion: str) -> Tensor:
        return self._points(self._campaign.recommend())[0]

    def _points(self, frame: pd.DataFrame) -> Tensor:
        point = self.setting.problem.point
        return self.setting.tensor(np.array([point(row) for row in frame.to_dict("records")]))


class AxDefault(Planner):
    """A trial is the mean of `n` replicates, with its standard error."""

    def __init__(self, setting: Setting, n: int) -> None:
        from ax.api.client import Client
        from ax.utils.common.logger import set_ax_logger_levels

        super().__init__(setting)
        set_ax_logger_levels(logging.ERROR)
        self._client, self._n = Client(random_seed=setting.seed), n
        parameters = [_parameter(*pair) for pair in setting.problem.factors.items()]
        self._client.configure_experiment(parameters)
        self._client.configure_optimization("y")
        self._asked: list[int] = []

    def learn(self) -> None:
        new = self._news()
        values = self.setting.problem.values
        with warnings.catch_warnings(action="ignore"):
            trials = self._asked or [
                self._client.attach_trial(values(x.cpu().numpy())) for x, _ in new
            ]
            for trial, (_, y) in zip(trials, new):
                result = float(y.mean()), float(y.std() / len(y) ** 0.5)
                self._client.complete_trial(trial, {"y": result})

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        with warnings.catch_warnings(action="ignore"):
            trials = self._client.get_next_trials(self.setting.budget // self._n)
        self._asked = list(trials)
        X = np.array([self.setting.problem.point(values) for values in trials.values()])
        return evenly(self.setting.tensor(X), self._n, previous)

    def report(self, criterion: str) -> Tensor:
        with warnings.catch_warnings(action="ignore"):
            best = self._client.get_best_parameterization()[0]
        return self.setting.tensor(self.setting.problem.point(best))


def _parameter(name: str, factor: dict[str, Any]) -> Any:
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    if "categories" in factor:
        return ChoiceParameterConfig(name, factor["categories"], "str", is_ordered=False)
    step, scaling = factor.get("step"), "log" if factor.get("log") else None
    bounds = factor["low"], factor["high"]
    return RangeParameterConfig(name, bounds, "int" if step else "float", step, scaling)
