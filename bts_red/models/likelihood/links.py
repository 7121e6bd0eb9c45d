"""Links: increasing maps from the latent scale, on which effects add up, to the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

_NEAREST = 1e-30  # to a bound, which the latent scale never reaches


@dataclass(frozen=True)
class Identity:
    """The latent scale is the user's."""

    bounds: ClassVar = (-math.inf, math.inf)
    unit: ClassVar = 1.0

    def mean(self, latent: Tensor) -> Tensor:
        return latent

    def slope(self, latent: Tensor) -> Tensor:
        return torch.ones_like(latent)

    def latent(self, mean: Tensor) -> Tensor:
        return mean

    def steepness(self, mean: Tensor) -> Tensor:
        """The slope where the mean is this, over `unit`."""
        return torch.ones_like(mean)


@dataclass(frozen=True)
class Exponential:
    """The mean lies `unit` exp(sign η) from `origin`, on the side `sign`.

    That holds while the exponent is from `first` to `last`, and beyond them the link goes on in a
    straight line. With `first` at -∞ it is the log link, and `origin` is a bound. With `first` at 0
    it leaves most values as they are, and draws in a long tail.
    """

    origin: float
    sign: float
    unit: float
    first: float
    last: float

    @property
    def bounds(self) -> tuple[float, float]:
        if self.first > -math.inf:
            return Identity.bounds
        return (self.origin, math.inf) if self.sign > 0 else (-math.inf, self.origin)

    def mean(self, latent: Tensor) -> Tensor:
        exponent = self.sign * latent
        curved = exponent.clamp(self.first, self.last)
        return self.origin + self.sign * self.unit * curved.exp() * (1 + exponent - curved)

    def slope(self, latent: Tensor) -> Tensor:
        return self.unit * (self.sign * latent).clamp(self.first, self.last).exp()

    def latent(self, mean: Tensor) -> Tensor:
        distance, steepness = self._distance(mean), self.steepness(mean)
        return self.sign * (steepness.log() + distance / steepness - 1)

    def steepness(self, mean: Tensor) -> Tensor:
        return self._distance(mean).clamp(math.exp(self.first), math.exp(self.last))

    def _distance(self, mean: Tensor) -> Tensor:
        distance = self.sign * (mean - self.origin) / self.unit
        return distance if self.first > -math.inf else distance.clamp_min(_NEAREST)


@dataclass(frozen=True)
class Logistic:
    """The logit link, between `origin` and `origin + unit`."""

    origin: float
    unit: float

    @property
    def bounds(self) -> tuple[float, float]:
        return self.origin, self.origin + self.unit

    def mean(self, latent: Tensor) -> Tensor:
        return self.origin + self.unit * latent.sigmoid()

    def slope(self, latent: Tensor) -> Tensor:
        return self.unit * latent.sigmoid() * (-latent).sigmoid()

    def latent(self, mean: Tensor) -> Tensor:
        share = self._share(mean)
        return share.log() - (1 - share).log()

    def steepness(self, mean: Tensor) -> Tensor:
        share = self._share(mean)
        return share * (1 - share)

    def _share(self, mean: Tensor) -> Tensor:
        return ((mean - self.origin) / self.unit).clamp(1e-12, 1 - 1e-12)


Link = Identity | Exponential | Logistic
LINKS = (Identity, Exponential, Logistic)  # a stored link is known by its place here
