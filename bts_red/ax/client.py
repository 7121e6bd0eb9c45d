"""Replicate counts and raw replicates, for which Ax's `Client` has no slot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from ax.api.client import Client
from ax.exceptions.core import UserInputError

from bts_red.ax._hooks import experiment_of, hand_over_if_due, strategy_of
from bts_red.ax.node import BTSREDNode, options_of, read
from bts_red.ax.rounds import Round, Work, planned_count
from bts_red.ax.translation import COUNT, LOG_SD, objective_weights


@dataclass(frozen=True)
class AxRecommendation:
    """A tested arm, with estimates of the metric or, for a weighted sum, of that sum.

    Attributes:
        parameters: The arm's parameters.
        mean: The posterior mean.
        sem: The posterior standard deviation of the mean.
        noise_var: The variance of one replicate.
    """

    parameters: dict[str, Any]
    mean: float
    sem: float
    noise_var: float


def get_next_batch(
    client: Client, *, fixed_parameters: Mapping[str, Any] | None = None
) -> dict[int, Work]:
    """Start the trials of one round, or the rest of one, as `{trial_index: (parameters, n)}`.

    While an earlier node such as Sobol is current, its trials share the budget evenly.

    Example:
        >>> for trial_index, (parameters, n) in get_next_batch(client).items():
        ...     complete_replicates(client, trial_index, [run(parameters) for _ in range(n)])
    """
    node, experiment = _node_of(client), experiment_of(client)
    read(node, experiment)[0].check_fixed(fixed_parameters or {})
    allocator = options_of(node).allocator
    trials: dict[int, Any] = {}
    room = max(int(allocator.budget // (max(allocator.n_min or 0, 2) + allocator.setup_cost)), 1)
    room = min(room, allocator.max_conditions or room)

    def current() -> Any:
        hand_over_if_due(client)
        return node.generation_strategy.current_node

    if isinstance(current(), BTSREDNode):
        while not trials or Round.latest(experiment).left:
            trials |= client.get_next_trials(1, fixed_parameters)
            if not isinstance(current(), BTSREDNode):
                break
        counts = [planned_count(experiment.trials[index].generator_runs) or 1 for index in trials]
    else:
        trials |= client.get_next_trials(1, fixed_parameters)
        while (
            len(trials) < room
            and not isinstance(current(), BTSREDNode)
            and current().new_trial_limit()
        ):
            trials |= client.get_next_trials(1, fixed_parameters)
        each, extra = divmod(
            int(allocator.budget - allocator.setup_cost * len(trials)), len(trials)
        )
        counts = [min(each + (i < extra), allocator.n_max or each + 1) for i in range(len(trials))]
    return {index: (dict(parameters), n) for (index, parameters), n in zip(trials.items(), counts)}


def complete_replicates(
    client: Client,
    trial_index: int,
    values: Sequence[float] | Mapping[str, Sequence[float]] | Sequence[Mapping[str, float]],
) -> None:
    """Complete a trial with the replicates that were really run, be they more or fewer than asked.

    Args:
        client: The client.
        trial_index: A running trial.
        values: One value for each replicate, with NaN for a failure. For several metrics, give
            `{metric: values}`, or one `{metric: value}` for each replicate. If none succeeded, the
            trial is marked failed.
    """
    experiment = experiment_of(client)
    weights, trial = objective_weights(experiment), experiment.trials.get(trial_index)
    if trial is None or not trial.status.is_running:
        state = "does not exist" if trial is None else f"is {trial.status.name}"
        raise UserInputError(
            f"`trial_index` must be a running trial, got {trial_index}, which {state}."
        )
    columns = _columns(values, list(weights))
    total = np.sum([weight * columns[name] for name, weight in weights.items()], axis=0)
    succeeded = ~np.isnan(total)
    if not succeeded.any():
        client.mark_trial_failed(trial_index, "No replicate succeeded.")
        return
    results: dict[str, Any] = {COUNT: float(succeeded.sum())}
    for name, column in columns.items():
        kept = column[succeeded if name in weights else ~np.isnan(column)]
        if len(kept):
            sem = kept.std(ddof=1) / math.sqrt(len(kept)) if len(kept) > 1 else math.nan
            results[name] = float(kept.mean()), float(sem)
    if len(weights) > 1 and succeeded.sum() > 1:  # the metrics' own errors miss their correlation
        results[LOG_SD] = math.log(max(float(total[succeeded].std(ddof=1)), 1e-150))
    client.complete_trial(trial_index, results)
    hand_over_if_due(client)


def recommend(
    client: Client, *, omega: float | None = None, criterion: str = "posterior"
) -> AxRecommendation:
    """The tested arm with the best h = ω f - (1 - ω) σ².

    Args:
        client: A client whose strategy has a `BTSREDNode`.
        omega: ω for this recommendation. Defaults to the node's.
        criterion: As in `bts_red.recommend`.
    """
    node = _node_of(client)
    translation, study = read(node, experiment_of(client))
    condition, *estimates = study.recommend(omega, criterion)
    return AxRecommendation(dict(translation.arm(condition).parameters), *estimates)


def _node_of(client: Client) -> BTSREDNode:
    strategy = strategy_of(client)
    for node in (strategy.current_node, *strategy.nodes_by_name.values()) if strategy else ():
        if isinstance(node, BTSREDNode):
            return node
    raise UserInputError(
        "`client` has no BTSREDNode. Call "
        "`client.set_generation_strategy(GenerationStrategy(nodes=[BTSREDNode(budget=...)]))`."
    )


def _columns(values: Any, needed: list[str]) -> dict[str, np.ndarray]:
    """Each metric's replicates, as arrays of one length."""
    given = values
    if isinstance(values, Sequence) and any(isinstance(row, Mapping) for row in values):
        rows = [row if isinstance(row, Mapping) else {} for row in values]
        given = {name: [row.get(name) for row in rows] for row in rows for name in row}
    elif not isinstance(values, Mapping):
        given = {needed[0]: values}
    if not set(needed) <= set(given) or {COUNT, LOG_SD} & set(given):
        raise UserInputError(f"`values` must give replicates of {needed}, got {values!r:.200}.")
    columns = {}
    for name, column in given.items():
        try:
            column = column.detach().cpu().numpy() if isinstance(column, torch.Tensor) else column
            columns[name] = np.array(list(column), dtype=float).reshape(len(column))
        except (TypeError, ValueError) as error:
            raise UserInputError(
                f"`values` must be a list of numbers, got {column!r:.200}."
            ) from error
        if np.isinf(columns[name]).any():
            raise UserInputError(
                f"`values` must be finite or NaN, got {column!r:.200} for {name!r}."
            )
    if len({len(column) for column in columns.values()}) > 1:
        raise UserInputError(f"`values` must have one length for all metrics, got {values!r:.200}.")
    return columns
