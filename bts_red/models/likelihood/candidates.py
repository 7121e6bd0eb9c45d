"""The families that a set of values allows. Each comes out mirrored if the values are negated."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from bts_red.models.likelihood.family import Family
from bts_red.models.likelihood.links import Exponential, Logistic

_WHOLES = (1.0, 100.0)  # of a share, and of a percentage
_REACH = 0.75  # of the values' range. From there on, a link's slope varies by a factor of 2.3
_ODD_SHARE = 0.1  # of the variance of scores that are otherwise 0 or 1
_SMALL_COUNT = 10  # values on a lattice are counts only if some are this few steps from zero
_FEWEST = 8  # conditions, to tell a tail from the rest
_DEPTH = 6.0  # how many of the other half's spreads a tail may keep


class Values:
    """The trusted rows on the host, each with a count `n`, a `mean` and `squares` around it.

    `farthest` is the largest size of any value, trusted or not, and `step` their resolution.
    """

    def __init__(
        self, n: np.ndarray, mean: np.ndarray, squares: np.ndarray, farthest: float, step: float
    ) -> None:
        self.sign = -1.0 if mean.max() <= 0 and mean.min() < 0 else 1.0
        self.n, self.size, self.squares = n, self.sign * mean, squares
        self.farthest, self.step = farthest, step
        self.one_signed, self.largest = bool(self.size.min() >= 0), float(self.size.max())

    @property
    def whole(self) -> float | None:
        """The upper bound, if these can be shares or percentages."""
        return next((w for w in _WHOLES if self.one_signed and self.largest <= w), None)

    def binary(self) -> Family | None:
        """The family of successes and failures, if nearly all values are 0 or the largest."""
        if not self.one_signed:
            return None
        # Of values that are 0 or c, the mean square over the mean is c. Summaries may be rounded.
        top = float((self.size + self.squares / (self.n * self.size + 1e-300)).max()) or 1.0
        if self.squares.any() and self.whole and abs(top / self.whole - 1) < _ODD_SHARE:
            top = self.whole
        share, runs = self.size / top, self.n.sum()
        rate = self.n @ share / runs
        between = np.abs(self.n * (share - share**2) - self.squares / top**2).sum()
        recurs = top == 1 or (rate < 1 and rate * runs > 1.5)
        if not recurs or between > _ODD_SHARE * runs * rate * (1 - rate):
            return None
        return Family("proportion", Logistic(min(self.sign * top, 0.0), top), 1.0, top)

    def positive(self, name: str | None = None) -> Family:
        """The log link, for counts or for amounts. Without a `name`, the values tell which."""
        steps = self.size[self.n == 1] / (self.step or math.inf)
        counted = self.step > 0 and np.allclose(steps, steps.round(), atol=1e-3, rtol=0)
        name = name or ("count" if counted and steps.min() <= _SMALL_COUNT else "positive")
        link = self._log_link(0.0, self.sign, self.size, self.farthest)
        return Family(name, link, 1.0 if name == "count" else 2.0, self.step if counted else 0.0)

    def shortfall(self, whole: float) -> Family:
        """The log link on what is missing to the `whole`: the mirror image of `positive`."""
        missing = Values(self.n, whole - self.size, self.squares, whole, self.step)
        link = self._log_link(self.sign * whole, -self.sign, missing.size, missing.largest)
        mirrored = missing.positive()
        return Family("proportion", link, mirrored.power, mirrored.step)

    def proportion(self, whole: float) -> Family:
        link = Logistic(min(self.sign * whole, 0.0), whole)
        return Family("proportion", link, 1.0, self.positive().step)

    def within_reach(self) -> list[Family]:
        """The families whose bounds are near enough to the values to bend the link."""
        if not self.one_signed:
            return []
        whole, reach = self.whole, _REACH * np.ptp(self.size)
        floor = [self.positive()] if self.size.min() < reach else []
        if whole is None or whole - self.largest >= reach:
            return floor
        return [*floor, self.shortfall(whole), *[self.proportion(whole)] * len(floor)]

    def named(self, name: str) -> Family | None:
        """The family of that name, if the values allow it."""
        if name != "proportion":
            return self.positive(name) if self.one_signed else None
        return self.binary() or (self.proportion(self.whole) if self.whole else None)

    def _log_link(self, origin: float, sign: float, size: np.ndarray, end: float) -> Exponential:
        unit = float(size.max()) or 1.0
        return Exponential(origin, sign, unit, -math.inf, math.log(max(end / unit, 1.0)))


def tail(
    means: np.ndarray, errors: np.ndarray, ends: np.ndarray, strength: float = 1.0
) -> Family | None:
    """A link that draws in the longer half of the `means`, if it is long, as far as `ends`.

    A mean that is far only by its own standard error, among the `errors`, makes no tail. As the
    tail shortens or `strength` falls to 0, the link fades into a straight line.
    """
    knee = float(np.median(means))
    sign = 1.0 if means.max() - knee > knee - means.min() else -1.0
    beyond = sign * (means - knee)
    body, length = np.sqrt(np.mean(beyond[beyond <= 0] ** 2)), (beyond - 2 * errors).max()
    length = max(length, beyond.max() / 10)
    kept = (_DEPTH * body / (length or 1.0)) ** strength
    if len(means) < _FEWEST or not 0 < kept < 0.99 or length == 0:
        return None
    last = brentq(lambda last: last / math.expm1(last) - kept, 1e-3, 700.0)
    unit = float(length / math.expm1(last))
    last = math.log1p((sign * (ends - knee)).max() / unit)
    return Family("tail", Exponential(knee - sign * unit, sign, unit, 0.0, last), 2.0)
