"""An Ax optimization config as targets."""

from ax.core import Experiment, OutcomeConstraint
from ax.core.types import ComparisonOp
from ax.exceptions.core import UnsupportedError

from bts_red._names import MAX_OBJECTIVES
from bts_red.ax._hooks import objective_terms
from bts_red.study.targets import Targets, check_limit, sum_name

# Tracking metrics with which a trial records what Ax has no slot for.
COUNT = "n_replicates"
LOG_SD = "log_replicate_sd"


def targets_of(experiment: Experiment, max_sd: dict[str, float] | None = None) -> Targets:
    """`max_sd` adds limits on the standard deviations of metrics, which Ax cannot express."""
    config = experiment.optimization_config
    if config is None:
        raise UnsupportedError(
            "BTSREDNode needs an objective: call `configure_optimization` first."
        )
    responses: dict[str, dict[str, float]] = {}

    def add(weights: dict[str, float]) -> tuple[str, float]:
        """A lone metric keeps its own sign, so that estimates are in the user's terms."""
        sign = -1.0 if list(weights.values()) == [-1] else 1.0
        weights = {metric: sign * weight for metric, weight in sorted(weights.items())}
        responses[sum_name(weights)] = weights
        return sum_name(weights), sign

    def bound(constraint: OutcomeConstraint) -> tuple[str, str, float]:
        if constraint.relative:
            raise UnsupportedError(
                f"BTSREDNode does not support bounds relative to a status quo, got {constraint}."
            )
        name, sign = add(
            dict(zip(constraint.metric_names, (w for _, w in constraint.metric_weights)))
        )
        lower = (constraint.op is ComparisonOp.GEQ) == (sign > 0)
        return name, "min" if lower else "max", sign * constraint.bound

    objectives = {name: sign > 0 for name, sign in map(add, objective_terms(config.objective))}
    if len(objectives) > MAX_OBJECTIVES:
        raise UnsupportedError(
            f"BTSREDNode supports up to {MAX_OBJECTIVES} objectives, got "
            f"{config.objective.expression!r}."
        )
    limits: dict[str, dict[str, float]] = {}
    for name, kind, value in map(bound, config.outcome_constraints):
        limit = limits.setdefault(name, {})
        limit[kind] = (max if kind == "min" else min)(value, limit.get(kind, value))
    for metric, sd in (max_sd or {}).items():
        limits.setdefault(add({metric: 1.0})[0], {})["max_sd"] = sd
    thresholds = {
        name: value for name, _, value in map(bound, getattr(config, "objective_thresholds", ()))
    }
    targets = Targets(
        responses, objectives, {k: check_limit(k, v) for k, v in limits.items()}, thresholds
    )
    if {COUNT, LOG_SD} & set(targets.columns):
        raise UnsupportedError(
            f"The metric names {COUNT!r} and {LOG_SD!r} are reserved by BTSREDNode."
        )
    return targets
