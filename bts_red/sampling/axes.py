"""One input of a mixed space, and its place in the unit cube on which models work."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Axis:
    """Numbers from `low` to `high`: all of them, every `step`, or only `levels`.

    A `categorical` axis holds the indices 0 to `high`, with one column each if there are three or
    more. Methods take and return float64 tensors.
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

    def all_values(self, device: torch.device) -> Tensor:
        if self.levels is not None:
            return torch.tensor(self.levels, dtype=torch.float64).to(device)
        return self.low + torch.arange(self.size, device=device).double() * (self.step or 0.0)

    def to_unit(self, values: Tensor) -> Tensor:
        """From `...` values to `... x width` columns."""
        if self.width > 1:
            return (values[..., None] == self.all_values(values.device)).double()
        if self.log:
            return ((values / self.low).log() / (math.log(self.high / self.low) or 1.0))[..., None]
        return ((values - self.low) / (self.high - self.low or abs(self.low) or 1.0))[..., None]

    def from_unit(self, U: Tensor) -> Tensor:
        """The inverse of `to_unit`, before `snap`."""
        if self.width > 1:
            return U.argmax(-1).double()
        if self.log:
            return self.low * (U[..., 0] * math.log(self.high / self.low)).exp()
        return self.low + U[..., 0] * (self.high - self.low)

    def snap(self, values: Tensor, threshold: Tensor | float = 0.5) -> Tensor:
        """Allowed values. One rounds up once it is `threshold` of the way to the next."""
        values = values.clamp(self.low, self.high)
        if self.levels is not None and len(self.levels) > 1:
            levels = self.all_values(values.device)
            index = torch.searchsorted(levels, values.contiguous()).clamp(1, len(levels) - 1)
            below, above = levels[index - 1], levels[index]
            return torch.where((values - below) / (above - below) > threshold, above, below)
        if self.step is not None:
            index = ((values - self.low) / self.step - threshold).ceil().clamp(0, self.size - 1)
            return self.low + index * self.step
        return values
