"""Each condition's chance of being the best, from joint draws at the contenders."""

import numpy as np
import torch
from torch import Tensor

from bts_red._device import fetch
from bts_red.assessment.estimates import Estimates, error_variance
from bts_red.models.belief import Belief, Beliefs
from bts_red.sampling.front import undominated
from bts_red.sampling.goal import Goal

_CONTENDERS = 400
_DRAWS, _FRONT_DRAWS = 4000, 500
_REACH = 3.0  # standard errors, by which the contenders are chosen


def chances_of_best(
    beliefs: Beliefs, goal: Goal, X: Tensor, estimates: Estimates, allowed: np.ndarray
) -> np.ndarray:
    """The share of draws in which each row of `X` wins. The draws are the same at every call."""
    k, rng = goal.num_objectives, np.random.default_rng(0)
    rows = _contenders(goal, estimates, allowed)
    points, num = X[torch.from_numpy(rows).to(X.device)], _DRAWS if k == 1 else _FRONT_DRAWS
    means = [_draw_means(belief, points, num, rng) for belief in beliefs.each]
    noise = estimates.noise_var[:, None, rows] + 1e-300
    factor = (estimates.noise_bound[:, None, rows] + 1e-300) / noise
    variances = noise * factor ** rng.standard_normal(np.shape(means))
    scores = np.tensordot(goal.matrix, np.concatenate([means, variances]), 1)
    feasible = (scores[k:] + goal.offset[k:, None, None] >= 0).all(0)
    values = np.where(feasible, scores[:k], -np.inf)
    if k == 1:
        wins = values[0] == values[0].max(1, keepdims=True)
        wins = wins / wins.sum(1, keepdims=True)
    else:
        wins = np.array([undominated(values[:, draw]) for draw in range(num)])
    chances = np.zeros(len(X))
    chances[rows] = (wins * feasible).mean(0)
    return chances


def _contenders(goal: Goal, estimates: Estimates, allowed: np.ndarray) -> np.ndarray:
    """The allowed rows that would lead by the most if all went their way."""
    (rows,) = allowed.nonzero()
    if len(rows) <= _CONTENDERS:
        return rows
    k, scores = goal.num_objectives, estimates.scores(goal)[:, rows]
    doubts = np.vstack([estimates.sem, estimates.noise_bound - estimates.noise_var])[:, rows]
    hopes = scores + _REACH * np.sqrt(goal.matrix**2 @ doubts**2)
    feasible = (scores[k:] >= 0).all(0)
    front = scores[:k, feasible | ~feasible.any()]
    front, unit = front[:, undominated(front)], scores[:k].std(1)[:, None, None] + 1e-300
    lead = ((hopes[:k, :, None] - front[:, None, :: 1 + front.shape[1] // 64]) / unit).max(0).min(1)
    return rows[np.lexsort((-lead, (hopes[k:] < 0).any(0)))[:_CONTENDERS]]


def _draw_means(belief: Belief, X: Tensor, num: int, rng: np.random.Generator) -> np.ndarray:
    """`num x m` draws of f, with the rival's correlations and the reported errors."""
    mean, error = error_variance(belief, X)
    host = fetch(mean=mean, error=error, covariance=belief.sceptical.mean.covariance(X))
    stretch = np.sqrt(host.error / host.covariance.diagonal().clip(1e-300))
    # One stretch for all: it must not turn an error that all conditions share into differences.
    strength, axes = np.linalg.eigh(host.covariance * max(np.median(stretch), 1.0) ** 2)
    root = (axes * np.sqrt(strength.clip(0))) @ axes.T  # symmetric, so the same on every device
    draws = host.mean + rng.standard_normal((num, len(X))) @ root
    return belief.expand(torch.from_numpy(draws))[0].numpy()
