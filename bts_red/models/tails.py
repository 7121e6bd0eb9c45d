"""A monotone change of scale that draws a long tail in, and leaves the other values as they are."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

_FEWEST = 8  # conditions
_HEAVY = 10.0  # the tail half's spread over the other half's
_GAP = 5.0  # a cluster this many ranges beyond the other values is a tail of its own
_DEPTH = 6.0  # how many of the other half's spreads the tail may keep


class Warp(NamedTuple):
    """A value that is d beyond `knee`, on the side `sign`, goes to softness log(1 + d / softness).

    Past the farthest value seen, at d = `end`, it goes on in a straight line. Since the warp is
    monotone, the same condition is best on both scales, whichever direction is sought.
    """

    sign: float
    knee: float
    softness: float
    end: float

    def compress(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """From the user's units to working units, with the slope."""
        beyond = self.sign * (y - self.knee)
        inside = beyond.clamp(0, self.end)
        slope = self.softness / (self.softness + inside)
        depth = self.softness * (inside / self.softness).log1p() + slope * (beyond - inside)
        return torch.where(beyond > 0, self.knee + self.sign * depth, y), slope

    def expand(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `compress`, with its slope."""
        depth = self.sign * (g - self.knee)
        inside = depth.clamp(0, self._deepest)
        slope = (inside / self.softness).exp()
        beyond = self.softness * (slope - 1) + slope * (depth - inside)
        return torch.where(depth > 0, self.knee + self.sign * beyond, g), slope

    def bend(self, g: Tensor) -> Tensor:
        """The derivative of the log of that slope."""
        depth = self.sign * (g - self.knee)
        return ((depth > 0) & (depth < self._deepest)).double() * (self.sign / self.softness)

    @property
    def _deepest(self) -> float:
        return self.softness * float(np.log1p(self.end / self.softness))


def candidate_warps(means: np.ndarray, step: float = 0.0) -> list[Warp]:
    """The warps worth a trial on these condition means: none, unless a tail is heavy.

    `step` is the values' resolution. Scores such as 0 and 1 tie at a ceiling, but have no tail.
    """
    if len(means) < _FEWEST or np.ptp(means) <= _HEAVY * step:
        return []
    median = np.median(means)
    sign = 1.0 if means.max() - median > median - means.min() else -1.0
    values, median = np.sort(sign * means), sign * median
    warps, reach = [], values - values[0]
    gaps = (reach[1:] > _GAP * reach[:-1]) & (reach[:-1] > 0)
    gaps[: max(len(values) // 3, 4)] = False
    if gaps.any():
        last = int(gaps.argmax())
        warps.append(_reaching(sign, values[last], values[-1], reach[last], reach[last] / 4))
    body, tail = (np.sqrt(np.mean((half - median) ** 2)) for half in np.array_split(values, 2))
    if tail > _HEAVY * body > 0:
        warps.append(_reaching(sign, median, values[-1], body, _DEPTH * body))
    return warps


def _reaching(sign: float, knee: float, farthest: float, softness: float, depth: float) -> Warp:
    """A warp no softer than `softness`, which leaves `farthest` within `depth` of the knee."""
    end = farthest - knee

    def excess(share: float) -> float:
        return float(share * softness * np.log1p(end / (share * softness)) / depth - 1)

    share = 1.0 if excess(1.0) <= 0 else brentq(excess, 1e-5, 1.0)
    return Warp(sign, float(sign * knee), float(share * softness), float(end))
