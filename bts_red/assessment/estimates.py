"""Estimates with errors that hold at a condition which was picked for looking best."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from bts_red._device import fetch
from bts_red.models.belief import Belief, Beliefs
from bts_red.models.noise import LogNoise
from bts_red.sampling.goal import Goal

# No kernel is true and a winner is partly lucky, so the posterior variance is widened, and gets a
# share of what the rival adds to it. These were calibrated; docs/method.md says how.
WIDENING, _LEVEL_WIDENING, _RIVAL_SHARE = 1.8, 2.5, 0.3
_QUIET_REPLICATES, _MOST_QUIET = 15, 8.0


def error_variance(belief: Belief, X: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean of f at `m x d` points and its mean squared error, in working units."""
    mean, variance = belief.mean.moments(X)
    if not belief.is_ours:
        return mean, variance
    # The overall level is in doubt as far as the blocks' average is, which few blocks tell poorly.
    level = (
        0 * variance
        if belief.shifts is None
        else belief.shifts.level_variance.minimum(0.9 * variance)
    )
    own = variance - level
    if isinstance(belief.noise, LogNoise):
        # A winner that seems quieter than the rest may only not have had its bad runs yet.
        noise = belief.noise.estimate(X)
        typical = belief.noise.estimate(belief.X[:: 1 + len(belief.X) // 256]).mean()
        unproven = _QUIET_REPLICATES / (_QUIET_REPLICATES + noise / own)
        own = own * ((typical / noise).clamp_min(1) ** unproven).clamp_max(_MOST_QUIET)
    error = WIDENING * own + _LEVEL_WIDENING * level
    if (rival := belief.sceptical.mean) is not belief.mean:
        other, doubt = rival.moments(X)
        error = error + _RIVAL_SHARE * (doubt + (other - mean) ** 2 - variance).clamp_min(0)
    return mean, error


class Estimates(NamedTuple):
    """For each response and each of `m` conditions, in the user's units and on the host.

    `noise_bound` is the bound U on `noise_var` at one standard deviation.
    """

    mean: np.ndarray
    sem: np.ndarray
    noise_var: np.ndarray
    noise_bound: np.ndarray

    @classmethod
    def at(cls, beliefs: Beliefs, X: Tensor, bounds: bool = False) -> "Estimates":
        """Without `bounds`, the noise is taken as known."""
        rows = []
        for belief in beliefs.each:
            working, error = error_variance(belief, X)
            mean, slope = belief.expand(working)
            noise = belief.variance(X)
            bound = belief.variance(X, 1.0).maximum(noise) if bounds else noise
            host = fetch(mean=mean, sem=slope * error.sqrt(), noise=noise, bound=bound)
            rows.append(list(vars(host).values()))
        return cls(*np.array(rows).transpose(1, 0, 2))

    def scores(self, goal: Goal) -> np.ndarray:
        return goal.matrix @ np.vstack([self.mean, self.noise_var]) + goal.offset[:, None]

    def margins(self, goal: Goal) -> np.ndarray:
        """`limits x m`: by how many standard errors each limit holds."""
        size, rows = len(self.mean), []
        for weights, bound in goal.limits:
            on_mean, on_noise = np.array(weights[:size]), np.array(weights[size:])
            if on_noise.any():  # the doubt about a variance is a factor, not a difference
                noise, upper = (on_noise @ v + 1e-300 for v in (self.noise_var, self.noise_bound))
                slack, sd = np.log(bound / noise), np.log(upper / noise)
            else:
                slack, sd = bound - on_mean @ self.mean, np.sqrt(on_mean**2 @ self.sem**2)
            rows.append(slack / sd.clip(1e-12 * np.abs(slack) + 1e-300))
        return np.array(rows).reshape(len(rows), self.mean.shape[1])

    def feasibility(self, goal: Goal) -> np.ndarray:
        """The chance that each condition meets all limits."""
        # Limits on one quantity, such as a minimum and a maximum, fail on disjoint events.
        missed: dict[tuple[bool, ...], np.ndarray] = {}
        for limit, margin in zip(goal.limits, self.margins(goal)):
            quantity = tuple(map(bool, limit.weights))
            missed[quantity] = missed.get(quantity, 0.0) + ndtr(-margin)
        chances = [np.ones_like(self.mean[0]), *((1 - p).clip(0) for p in missed.values())]
        return np.prod(chances, 0)
