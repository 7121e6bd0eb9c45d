"""What users would pick in place of a GP: Optuna's TPE, and CMA-ES."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor

from benchmarks.regret.planner import Planner, Setting, evenly
from benchmarks.regret.problem import Finite
from bts_red import ReplicateBatch


class TreeParzen(Planner):
    """TPE with its defaults and a constant liar. A trial is the mean of `n` replicates.

    It recommends the best mean, as Optuna does, though pooled over the trials of one condition.
    """

    def __init__(self, setting: Setting, n: int) -> None:
        import optuna
        from optuna import distributions

        super().__init__(setting)
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            sampler = optuna.samplers.TPESampler(seed=setting.seed, constant_liar=True)
        self._study, self._n = optuna.create_study(direction="maximize", sampler=sampler), n
        self._factors = _factors(setting)
        self._space: dict[str, Any] = {
            name: distributions.FloatDistribution(0, 1)
            if levels is None
            else distributions.IntDistribution(0, len(levels) - 1)
            if levels.shape[1] == 1
            else distributions.CategoricalDistribution(range(len(levels)))
            for name, (_, levels) in self._factors.items()
        }
        self._asked: list[Any] = []

    def learn(self) -> None:
        import optuna

        new = self._news()
        for trial, (_, y) in zip(self._asked, new):
            self._study.tell(trial, float(y.mean()))
        for x, y in () if self._asked else new:
            values = {"params": self._parameters(x.cpu().numpy()), "value": float(y.mean())}
            self._study.add_trial(optuna.trial.create_trial(distributions=self._space, **values))  # type: ignore[arg-type]

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        self._asked = [self._study.ask(self._space) for _ in range(self.setting.budget // self._n)]
        X = np.array([self._point(trial.params) for trial in self._asked])
        problem = self.setting.problem
        X = problem.choices[problem.rows(X)] if isinstance(problem, Finite) else X
        return evenly(self.setting.tensor(X), self._n, previous)

    def report(self, criterion: str) -> Tensor:
        data = self.setting.pooled()
        return data.X[data.mean.argmax()]

    def _point(self, parameters: dict[str, Any]) -> np.ndarray:
        return np.hstack(
            [
                parameters[k] if levels is None else levels[parameters[k]]
                for k, (_, levels) in self._factors.items()
            ]
        )

    def _parameters(self, x: np.ndarray) -> dict[str, Any]:
        return {
            name: float(x[columns][0])
            if levels is None
            else int(np.abs(levels - x[columns]).sum(1).argmin())
            for name, (columns, levels) in self._factors.items()
        }


def _factors(setting: Setting) -> dict[str, tuple[slice, np.ndarray | None]]:
    """Each factor's columns and levels. Columns that add up to one in every row are one factor."""
    choices, factors, start = setting.problem.choices, {}, 0
    while start < setting.problem.dim:
        columns, levels = slice(start, start + 1), None
        if choices is not None:
            (ends,) = (choices[:, start:].cumsum(1) == 1).all(0).nonzero()
            columns = slice(start, start + 1 + int(ends[0])) if len(ends) else columns
            levels = np.unique(choices[:, columns], axis=0)
        factors[f"x{start}"], start = (columns, levels), columns.stop
    return factors


class Evolution(Planner):
    """CMA-ES from the best initial condition, a generation a round. It recommends its mean."""

    def __init__(self, setting: Setting, n: int) -> None:
        super().__init__(setting)
        self._n, self._rng = n, np.random.default_rng(setting.seed)
        self._strategy: Any = None

    def learn(self) -> None:
        import cma

        size, queries = self.setting.budget // self._n, self.setting.queries
        if self._strategy is None:
            start = max(queries, key=lambda query: float(query[1].mean()))[0].cpu().numpy()
            options = {"bounds": [0, 1], "popsize": size, "verbose": -9, "seed": np.nan}
            options["randn"] = lambda *shape: self._rng.standard_normal(shape)
            self._strategy = cma.CMAEvolutionStrategy(start, 0.25, options)
        else:
            self._strategy.tell(self._asked, [-float(y.mean()) for _, y in queries[-size:]])

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        self._asked = self._strategy.ask()
        return evenly(self.setting.tensor(np.array(self._asked)), self._n, previous)

    def report(self, criterion: str) -> Tensor:
        return self.setting.tensor(np.array(self._strategy.result.xfavorite))
