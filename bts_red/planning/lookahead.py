"""Which of a shortlist of picks teach the most: the knowledge gradient, on the host."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bts_red.planning.ledger import Ledger

_SCENARIOS = 128
_MAX_PICKS = 24  # the rest of the budget goes to the other Thompson picks, which explore more


class Shortlist(NamedTuple):
    """`m` conditions, the count that each needs, and the posterior of f and σ̂² there."""

    X: np.ndarray
    wanted: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray


def book_most_informative(ledger: Ledger, shortlist: Shortlist, rng: np.random.Generator) -> None:
    """Book the condition with the largest gain for its cost, again and again."""
    lookahead = Lookahead(shortlist.mean, shortlist.covariance, rng)
    for _ in range(_MAX_PICKS):
        booked = ledger.booked(shortlist.X)
        n = np.minimum(shortlist.wanted.clip(ledger.n_min), ledger.n_max - booked)
        noise, cost = shortlist.noise / n.clip(1), n.clip(1) + ledger.setup_cost * (booked == 0)
        worth = np.where(n > 0, lookahead.gains(noise) / cost, 0)
        best = int(worth.argmax())
        if worth[best] <= 0:
            return
        ledger.add(shortlist.X[best], int(n[best]))
        if ledger.closed:
            return
        lookahead.expect(best, noise)


class Lookahead:
    """How far the best posterior mean of `m` conditions is expected to rise with one more result.

    Picks already made have no results yet, so each is played out in a fixed set of scenarios.
    """

    def __init__(self, mean: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> None:
        self._unit = covariance.diagonal().max()
        self._unit = self._unit if self._unit > 0 else 1.0
        self._covariance, self._rng = covariance / self._unit, rng
        lead = ((mean - mean.max()) / np.sqrt(self._unit)).clip(-1e6)
        self._means = np.repeat(lead[:, None], _SCENARIOS, 1)
        self._surprise = ndtri((np.arange(_SCENARIOS) + 0.5) / _SCENARIOS)

    def gains(self, noise: np.ndarray) -> np.ndarray:
        """The gain from a result at each condition, whose variances are `noise`."""
        means = (self._means - self._means.max(0)).astype(np.float32)
        shifts, surprise = self._shifts(noise).astype(np.float32), self._surprise.astype(np.float32)
        # The leader's own shift averages to zero, so taking it out only removes sampling error.
        futures = shifts[:, :, None] - np.ascontiguousarray(shifts[means.argmax(0)].T)
        futures *= surprise
        futures += means[:, None]
        return np.sqrt(self._unit) * futures.max(0).mean(1, dtype=np.float64)

    def expect(self, pick: int, noise: np.ndarray) -> None:
        """Take a result at condition `pick` as under way."""
        shift = self._shifts(noise)[:, pick]
        self._means += np.outer(shift, self._surprise)
        self._covariance -= np.outer(shift, shift)
        self._surprise = self._rng.permutation(self._surprise)

    def _shifts(self, noise: np.ndarray) -> np.ndarray:
        """Column j: how each mean moves when the result at j is one standard deviation high."""
        spread = self._covariance.diagonal().clip(0) + noise / self._unit
        return self._covariance / np.sqrt(spread + 1e-9)
