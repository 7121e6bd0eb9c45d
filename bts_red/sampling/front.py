"""The front between several objectives, and the scalarization that spreads picks along it.

Along a direction λ, a point y reaches min(y / λ). The mean over directions of the farthest reach,
raised to the number of objectives, is the hypervolume (Golovin and Zhang, 2020), and every point
of the front is the farthest in some direction, whether the front is convex there or not.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bts_red.sampling.goal import Goal

# The default reference lies below the front by this share of its extent, so that its ends can grow.
_MARGIN = 0.25


def undominated(values: np.ndarray) -> np.ndarray:
    """Which of the `m` columns no other matches in all `k` rows and beats in one."""
    kept, order = np.zeros(values.shape[1], dtype=bool), np.lexsort(-values[::-1])
    while len(order):
        top, rest = values[:, order[:1]], values[:, order]
        kept[order[(rest == top).all(0)]] = True
        order = order[(rest > top).any(0)]
    return kept


class Frame(NamedTuple):
    """The reference point, and the front's extent above it, for each of `k` objectives."""

    reference: np.ndarray
    extent: np.ndarray

    @classmethod
    def around(cls, scores: np.ndarray, goal: Goal) -> "Frame":
        """From the estimated `scores` of the tested conditions."""
        values, slack = np.split(scores, [goal.num_objectives])
        feasible = (slack >= 0).all(0)
        front = values[:, feasible] if feasible.any() else values
        front = front[:, undominated(front)]
        # A front of one point has no extent, and must not shut out the rest.
        least = np.where(values.std(1) > 0, values.std(1), 1.0)
        # The front may go on, untested, towards conditions that break a limit.
        worst = np.minimum(front.min(1), values[:, undominated(values)].min(1))
        reference = front.max(1) - (1 + _MARGIN) * np.maximum(front.max(1) - worst, least)
        if goal.reference is not None:
            reference = np.where(np.isnan(goal.reference), reference, goal.reference)
        return cls(reference, np.maximum(front.max(1) - reference, least / 2))

    def rays(self, num: int, rng: np.random.Generator) -> np.ndarray:
        """`k x num` directions, even over the positive part of a sphere, in the scores' units."""
        points = qmc.Halton(len(self.extent), seed=rng).random(num)
        directions = ndtri(0.5 + points.clip(1e-3, 1 - 1e-9) / 2).T
        return self.extent[:, None] * directions / np.linalg.norm(directions, axis=0)
