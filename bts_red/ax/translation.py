"""An Ax experiment's search space, objective and data, in the terms of a campaign."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from ax.core import Arm, ChoiceParameter, Experiment, FixedParameter, ParameterType, RangeParameter
from ax.core.base_trial import BaseTrial, TrialStatus
from ax.core.parameter import DerivedParameter, Parameter
from ax.exceptions.core import UnsupportedError, UserInputError

from bts_red.ax.rounds import Work, planned_count
from bts_red.factors.space import Condition, Space
from bts_red.study.encoding import Encoding
from bts_red.study.results import Observation

# Tracking metrics with which a trial records what Ax has no slot for.
COUNT = "n_replicates"
LOG_SD = "log_replicate_sd"

_WITH_RESULTS = (TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED)


class Translation:
    """Reads one experiment. Whatever the method cannot honour is refused here."""

    def __init__(self, experiment: Experiment, device: str) -> None:
        self.experiment, self.weights = experiment, objective_weights(experiment)
        self._parameters = experiment.search_space.parameters
        if experiment.search_space.is_hierarchical:
            raise UnsupportedError("BTSREDNode does not support parameters that depend on others.")
        factors = {
            name: _factor(parameter)
            for name, parameter in self._parameters.items()
            if not isinstance(parameter, FixedParameter | DerivedParameter)
        }
        constraints = [
            {"weights": c.constraint_dict, "equals" if c.is_equality else "max": c.bound}
            for c in experiment.search_space.parameter_constraints
        ]
        # Ax's SQL store does not promise to keep the order of parameters.
        self.space = Space(dict(sorted(factors.items())), constraints)
        self.encoding = Encoding(self.space, device)
        self.key = repr(experiment.search_space)

    def condition(self, parameters: Mapping[str, Any]) -> Condition:
        values = (parameters.get(name) for name in self.space.names)
        return tuple(
            self._parameters[name].backfill_value if value is None else value
            for name, value in zip(self.space.names, values)
        )

    def parameters(self, condition: Condition) -> dict[str, Any]:
        """A whole arm, with its fixed and derived parameters."""
        values = {
            name: self._parameters[name].cast(v) for name, v in zip(self.space.names, condition)
        }
        values |= {n: p.value for n, p in self._parameters.items() if isinstance(p, FixedParameter)}
        return {
            name: parameter.compute(values)
            if isinstance(parameter, DerivedParameter)
            else values[name]
            for name, parameter in self._parameters.items()
        }

    def check_fixed(self, fixed: Mapping[str, Any]) -> dict[str, Any]:
        """The factors among `fixed_parameters`."""
        for name, value in fixed.items():
            parameter = self._parameters.get(name)
            if (
                parameter is None
                or isinstance(parameter, DerivedParameter)
                or not parameter.validate(value)
            ):
                raise UserInputError(
                    f"`fixed_parameters` has {name}={value!r}, which is not in the search space."
                )
        return {name: value for name, value in fixed.items() if name in self.space.names}

    def arm(self, condition: Condition) -> Arm:
        """The experiment's arm at a tested condition."""
        arms = self.experiment.arms_by_name.values()
        return next(arm for arm in arms if self.condition(arm.parameters) == condition)

    def pending(self, unattached: Sequence[Work]) -> list[Condition]:
        """One entry for each replicate under way, on a trial or about to be."""
        running = [
            (arm.parameters, planned_count(trial.generator_runs) or 1)
            for _, trial in sorted(self.experiment.trials.items())
            if not trial.status.is_terminal
            for arm in trial.arms
        ]
        work = [(p, n) for p, n in (*running, *unattached) if self.is_modelled(p)]
        return [self.condition(parameters) for parameters, n in work for _ in range(n)]

    def observations(self, weights: Mapping[str, float]) -> list[Observation]:
        """Each finished trial's weighted sum of metrics. `docs/ax.md` gives the rule for counts."""
        observations = []
        for (index, arm), metrics in sorted(self._results.items()):
            trial, parameters = (
                self.experiment.trials[index],
                self.experiment.arms_by_name[arm].parameters,
            )
            if (
                trial.status in _WITH_RESULTS
                and set(weights) <= set(metrics)
                and self.is_modelled(parameters)
            ):
                mean, var, n = self._summarize(trial, metrics, weights)
                if not math.isnan(mean):
                    observations.append(Observation(self.condition(parameters), mean, var, n))
        return observations

    @cached_property
    def _results(self) -> dict[tuple[int, str], dict[str, tuple[float, float]]]:
        """Each metric's mean and sem, by trial and arm."""
        results: dict[tuple[int, str], dict[str, tuple[float, float]]] = defaultdict(dict)
        for row in self.experiment.lookup_data().df.itertuples():
            results[int(row.trial_index), row.arm_name][row.metric_name] = row.mean, row.sem
        return results

    def _summarize(
        self,
        trial: BaseTrial,
        metrics: Mapping[str, tuple[float, float]],
        weights: Mapping[str, float],
    ) -> tuple[float, float, int]:
        # Ax stores ten decimals. Rounding now makes a reloaded client see the same numbers.
        stored = {name: np.round(pair, 10) for name, pair in metrics.items()}
        count = stored.get(COUNT, [None])[0]
        for name in weights:
            mean, sem = stored[name]
            if math.isinf(mean) or math.isinf(sem) or sem < 0:
                raise UserInputError(
                    f"Trial {trial.index} has mean {mean} and sem {sem} for {name!r}."
                )
        if count is not None and not (count >= 1 and float(count).is_integer()):
            raise UserInputError(f"Trial {trial.index} has {COUNT}={count}, which is not a count.")
        mean = sum(weight * stored[name][0] for name, weight in weights.items())
        sem = math.hypot(*(weight * stored[name][1] for name, weight in weights.items()))
        n = int(count or planned_count(trial.generator_runs) or (1 if math.isnan(sem) else 2))
        if len(weights) > 1 and LOG_SD in stored:
            return mean, math.exp(2 * stored[LOG_SD][0]), n
        return mean, n * sem**2, n

    def is_modelled(self, parameters: Mapping[str, Any]) -> bool:
        """A status quo, or an arm of an earlier search space, may have no place in the model."""
        return all(
            value is not None
            and (
                (value > 0 or not factor.axis.log)
                if factor.is_numeric
                else value in (factor.values or ())
            )
            for factor, value in zip(self.space.factors, self.condition(parameters))
        )


def objective_weights(experiment: Experiment) -> dict[str, float]:
    """The weight of each metric in the objective, which is maximized."""
    config = experiment.optimization_config
    if config is None:
        raise UnsupportedError(
            "BTSREDNode needs an objective: call `configure_optimization` first."
        )
    if config.is_moo_problem or config.objective.is_multi_objective:
        raise UnsupportedError(
            f"BTSREDNode does not support several objectives, got {config.objective.expression!r}. "
            "Combine them in a weighted sum."
        )
    if config.outcome_constraints:
        raise UnsupportedError(
            f"BTSREDNode does not support outcome constraints, got {config.outcome_constraints}."
        )
    names = {
        signature: name for name, signature in config.objective.metric_name_to_signature.items()
    }
    weights = {names[signature]: weight for signature, weight in config.objective.metric_weights}
    if {COUNT, LOG_SD} & set(weights):
        raise UnsupportedError(
            f"The metric names {COUNT!r} and {LOG_SD!r} are reserved by BTSREDNode."
        )
    return dict(sorted(weights.items()))


def _factor(parameter: Parameter) -> dict[str, Any]:
    if parameter.is_fidelity or getattr(parameter, "is_task", False):
        raise UnsupportedError(
            f"BTSREDNode does not support fidelity or task parameters, got {parameter.name!r}."
        )
    if isinstance(parameter, ChoiceParameter):
        if not parameter.is_ordered or parameter.parameter_type is ParameterType.BOOL:
            return {"categories": parameter.values}
        return {"levels": parameter.values, "log": bool(parameter.log_scale)}
    if not isinstance(parameter, RangeParameter) or parameter.logit_scale:
        raise UnsupportedError(f"BTSREDNode does not support the parameter {parameter}.")
    spec = {"low": parameter.lower, "high": parameter.upper, "log": parameter.log_scale}
    if parameter.parameter_type is ParameterType.INT:
        return spec | {"integer": True}
    return spec if parameter.digits is None else spec | {"step": float(f"1e{-parameter.digits}")}
