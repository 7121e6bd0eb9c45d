"""From BoTorch's objectives and constraints to a goal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from bts_red._checks import InputError, check_integer, check_number
from bts_red._device import fetch
from bts_red._names import MAX_OBJECTIVES
from bts_red._tensors import as_float_tensor
from bts_red.models.belief import Beliefs
from bts_red.sampling.goal import Goal, Limit

OfOutcomes: TypeAlias = Callable[..., Tensor]


def make_goal(
    goal: Goal,
    beliefs: Beliefs,
    objective: OfOutcomes | None = None,
    constraints: Sequence[OfOutcomes] | None = None,
    max_sd: Mapping[int, float] | None = None,
    ref_point: Sequence[float] | Tensor | None = None,
) -> Goal:
    """`goal` with what the arguments say of the `m` responses."""
    m, limits = len(beliefs.each), []
    weights, offset = np.eye(m), np.zeros(m)
    if objective is not None:
        weights, offset = _linear("objective", objective, beliefs)
    if not 1 <= len(weights) <= MAX_OBJECTIVES or not weights.any(1).all():
        raise InputError(
            f"`objective` must give 1 to {MAX_OBJECTIVES} values that depend on the outcomes, "
            f"got the weights {weights.tolist()}."
        )
    if not isinstance(constraints or (), Sequence):
        raise InputError(f"`constraints` must be a list of callables, got {constraints!r:.80}.")
    for place, constraint in enumerate(constraints or ()):
        rows, constants = _linear(f"constraints[{place}]", constraint, beliefs)
        limits += [Limit((*row, *[0.0] * m), -c) for row, c in zip(rows.tolist(), constants)]
    for index, sd in (max_sd or {}).items():
        row = np.eye(2 * m)[m + check_integer("max_sd index", index, 0, m - 1)]
        limits.append(Limit(tuple(row), check_number(f"max_sd[{index}]", sd, above=True) ** 2))
    goal = replace(goal, objectives=tuple(map(tuple, weights.tolist())), limits=tuple(limits))
    if ref_point is None:
        return goal
    given = as_float_tensor("ref_point", ref_point).cpu().numpy()
    if given.shape != offset.shape or not np.isfinite(given).all():
        raise InputError(f"`ref_point` must have {len(offset)} finite values, got {ref_point}.")
    return goal.referring_to(given - offset, beliefs)


def _linear(name: str, function: OfOutcomes, beliefs: Beliefs) -> tuple[np.ndarray, np.ndarray]:
    """The `k x m` weights and `k` constants of a function of `samples x 1 x m` outcomes."""
    if not callable(function):
        raise InputError(f"`{name}` must be callable, got {function!r:.80}.")
    m, X = len(beliefs.each), beliefs.X[:: 1 + len(beliefs.X) // 16]
    seen = torch.stack([belief.estimate(X) for belief in beliefs.each], 1)
    size = 2 ** (seen.abs().amax(0) + 1e-150).log2().ceil()
    probes = torch.cat([0 * size[None], size.diag(), seen, -seen])
    try:
        with torch.no_grad():
            values = function(probes[:, None])
    except (IndexError, RuntimeError) as error:
        raise InputError(f"`{name}` failed on the model's {m} outputs: {error}") from error
    host = fetch(values=values.reshape(len(probes), -1), probes=probes, size=size)
    constant = host.values[0]
    weights = (host.values[1 : m + 1] - constant) / host.size[:, None]
    misfit = np.abs(host.probes @ weights + constant - host.values)
    if not (misfit <= 1e-6 * np.abs(host.values).max(0)).all():
        raise InputError(
            f"`{name}` must be linear in the outcomes, as it is applied to their means. Model "
            "any other function of them as a response of its own."
        )
    return weights.T, constant
