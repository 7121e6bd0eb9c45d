"""The numbers that one factor can take."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Axis:
    """Numbers from `low` to `high`: all of them, every `step`, or only `levels`.

    A `categorical` axis holds the indices 0 to `high`, with one column each if there are three or
    more.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    levels: tuple[float, ...] | None = None
    categorical: bool = False

    @property
    def size(self) -> float:
        """The number of values, which may be infinite."""
        if self.levels is not None:
            return len(self.levels)
        if self.step is not None:
            return round((self.high - self.low) / self.step) + 1
        return math.inf if self.high > self.low else 1

    @property
    def width(self) -> int:
        return int(self.size) if self.categorical and self.size > 2 else 1

    def share(self, values: np.ndarray) -> np.ndarray:
        """How far along the range each value is. A category keeps its index."""
        if self.categorical:
            return values
        if self.log:
            return np.log(values / self.low) / (math.log(self.high / self.low) or 1.0)
        return (values - self.low) / (self.high - self.low or abs(self.low) or 1.0)
