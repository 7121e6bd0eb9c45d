"""An Ax experiment's search space in the terms of a campaign."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ax.core import Arm, ChoiceParameter, Experiment, FixedParameter, ParameterType, RangeParameter
from ax.core.parameter import DerivedParameter, Parameter
from ax.exceptions.core import UnsupportedError, UserInputError

from bts_red.ax.rounds import Work, planned_count
from bts_red.ax.targets import targets_of
from bts_red.factors.space import Condition, Space
from bts_red.tables.cells import is_number


class Translation:
    """Reads one experiment. Whatever the method cannot honour is refused here."""

    def __init__(self, experiment: Experiment, max_sd: dict[str, float] | None = None) -> None:
        self.experiment, self.targets = experiment, targets_of(experiment, max_sd)
        self._parameters = experiment.search_space.parameters
        self._when = _conditions(self._parameters)
        factors = {
            name: _factor(parameter) | ({"when": self._when[name]} if self._when.get(name) else {})
            for name, parameter in self._parameters.items()
            if not isinstance(parameter, FixedParameter | DerivedParameter)
            and self._when.get(name, {}) is not None
        }
        constraints = [
            {"weights": c.constraint_dict, "equals" if c.is_equality else "max": c.bound}
            for c in experiment.search_space.parameter_constraints
        ]
        # Ax's SQL store does not promise to keep the order of parameters.
        self.space = Space(dict(sorted(factors.items())), constraints)
        self.key = repr((experiment.search_space, self.targets))

    def condition(self, parameters: Mapping[str, Any]) -> Condition:
        values = (parameters.get(name) for name in self.space.names)
        return self.space.settled(
            tuple(
                self._parameters[name].backfill_value if value is None else value
                for name, value in zip(self.space.names, values)
            )
        )

    def parameters(self, condition: Condition) -> dict[str, Any]:
        """A whole arm, with its fixed and derived parameters."""
        values = {
            name: self._parameters[name].cast(v)
            for name, v in zip(self.space.names, condition)
            if v is not None
        }
        values |= {n: p.value for n, p in self._parameters.items() if isinstance(p, FixedParameter)}
        return {
            name: parameter.compute(values)
            if isinstance(parameter, DerivedParameter)
            else values[name]
            for name, parameter in self._parameters.items()
            if (when := self._when.get(name, {})) is not None
            and all(values.get(parent) in allowed for parent, allowed in when.items())
        }

    def snapped(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With Ax's own spelling of a stepped value, such as 0.9500000000000001 for 0.95."""

        def snap(name: str, value: Any) -> Any:
            options = getattr(self._parameters.get(name), "values", ()) if is_number(value) else ()
            near = (
                v for v in options if isinstance(v, float) and math.isclose(v, value, rel_tol=1e-12)
            )
            return value if value in options else next(near, value)

        return {name: snap(name, value) for name, value in values.items()}

    def check_fixed(self, fixed: Mapping[str, Any]) -> dict[str, Any]:
        """The factors among `fixed_parameters`, and those that the experiment has disabled."""
        fixed = self.snapped(fixed)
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
        disabled = {n: p.default_value for n, p in self._parameters.items() if p.is_disabled}
        return {k: v for k, v in (fixed | self.snapped(disabled)).items() if k in self.space.names}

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

    def is_modelled(self, parameters: Mapping[str, Any]) -> bool:
        """A status quo, or an arm of an earlier search space, may have no place in the model."""
        condition = self.condition(parameters)
        return not self.space.lacking(condition) and all(
            (value > 0 or not factor.axis.log)
            if factor.is_numeric
            else value in (factor.values or ())
            for factor, value in zip(self.space.factors, condition)
            if value is not None
        )

    def abandoned(self) -> list[Condition]:
        """Ax's word for an arm that must not be run again."""
        arms = [
            arm
            for trial in self.experiment.trials.values()
            for arm in (trial.arms if trial.status.is_abandoned else trial.abandoned_arms)
        ]
        return list(
            dict.fromkeys(
                self.condition(a.parameters) for a in arms if self.is_modelled(a.parameters)
            )
        )


def _conditions(parameters: Mapping[str, Parameter]) -> dict[str, dict[str, list[Any]] | None]:
    """For each dependent parameter, the values that its ancestors must have. None means never."""
    direct: dict[str, dict[str, list[Any]]] = {}
    for name, parameter in parameters.items():
        for value, children in parameter.dependents.items() if parameter.is_hierarchical else ():
            for child in children:
                direct.setdefault(child, {}).setdefault(name, []).append(value)

    def inherited(name: str) -> dict[str, list[Any]] | None:
        when: dict[str, list[Any]] = {}
        for parent, values in direct.get(name, {}).items():
            fixed = isinstance(parameters[parent], FixedParameter)
            if (above := inherited(parent)) is None or (
                fixed and parameters[parent].value not in values
            ):
                return None
            when |= above | ({} if fixed else {parent: values})
        return when

    return {name: inherited(name) for name in direct}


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
