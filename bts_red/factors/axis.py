"""The numbers that one factor can take."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bts_red.factors.tolerance import NEGLIGIBLE

CODE_WIDTH = 32
_BCH_GENERATOR = 0o5423325


@dataclass(frozen=True)
class Axis:
    """Numbers from `low` to `high`: all of them, every `step`, or only `levels`.

    A `categorical` axis holds the indices 0 to `high`, and then `retired` more that have results
    but are not on offer. Three or more get a column each, or a shared code if they are many.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    levels: tuple[float, ...] | None = None
    categorical: bool = False
    retired: int = 0

    @property
    def size(self) -> float:
        """The number of values, which may be infinite."""
        if self.levels is not None:
            return len(self.levels)
        if self.step is not None:
            return round((self.high - self.low) / self.step) + 1
        return math.inf if self.high > self.low else 1

    @property
    def negligible(self) -> float:
        """An error in a value that is far smaller than any difference between two proposals."""
        if self.levels is not None:
            gap = float(min(np.diff(self.levels), default=0.0))
        else:  # continuous proposals have six digits of the range, and five of them are enough
            gap = self.step or 1e-5 * (self.high - self.low)
        return min(NEGLIGIBLE, gap / 1000 or NEGLIGIBLE)

    @property
    def width(self) -> int:
        count = int(self.size) + self.retired if self.categorical else 0
        return min(count, CODE_WIDTH) if count > 2 else 1

    @property
    def is_coded(self) -> bool:
        return self.categorical and self.size + self.retired > CODE_WIDTH

    @property
    def lift(self) -> float:
        """What a log scale adds to each value first, so that a level of zero has a place on it."""
        return self.levels[1] / 2 if self.log and self.levels and self.low == 0 else 0.0

    @property
    def folds(self) -> float:
        """The length of a log scale."""
        return math.log((self.high + self.lift) / (self.low + self.lift))

    @cached_property
    def code(self) -> np.ndarray:
        """Each category's columns. Any two categories are about √2 apart.

        Many categories get the words of the extended BCH(31, 11) code, which differ in at least 12
        of 32 places. Their columns share one lengthscale, so the cost does not grow with them.
        """
        count = int(self.size) + self.retired
        if not self.is_coded:
            return np.eye(count)
        generator = (_BCH_GENERATOR >> np.arange(31)) & 1
        basis = np.array([np.roll(generator, shift) for shift in range(11)])
        words = ((np.arange(count)[:, None] >> np.arange(11)) & 1) @ basis % 2
        return np.column_stack([words, words.sum(1) % 2]) / 8**0.5

    def share(self, values: np.ndarray) -> np.ndarray:
        """How far along the range each value is. A category keeps its index."""
        if self.categorical:
            return values
        if self.log:
            return np.log((values + self.lift).clip(1e-300) / (self.low + self.lift)) / (
                self.folds or 1.0
            )
        return (values - self.low) / (self.high - self.low or abs(self.low) or 1.0)
