"""Main effects: what each input does alone, whatever the others are.

An effect is a short sum of terms with normal weights, so all of them together cost one matrix
product. It has a straight line, and waves that bend it. Thin layers at both ends of the range let
it break off there, as when an ingredient is missing, and leave the rest smooth. Part of each
layer's weight is common to all inputs, so that a few bad faces warn of the others.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bts_red.models.gp.priors import ByBreadth, LogNormal

_FREQUENCIES = np.array([2.0, 4.0, 6.5, 10.0, 15.0, 22.0])  # radians over an input's range
_DEPTHS = np.array([0.06, 0.012])  # of the layers, as shares of the range
_MOST_WAVES = 256  # among many inputs the data cannot show the detail of each

# The variance of all lines together, and of all waves. Among few inputs the joint kernel learns as
# fast, and with weak signals main effects would only carry trends on to the ends of the ranges.
LINES = ByBreadth(LogNormal(0.005, 2.5), LogNormal(0.2, 2.0))
WAVES = ByBreadth(LogNormal(0.005, 2.5), LogNormal(0.3, 2.0))
SMOOTHNESS = LogNormal(0.45, 0.7)  # how fast that falls with the frequency: as a Matérn 3/2's does
LAYER = LogNormal(0.003, 3.5)  # of one layer: next to nil, until a face shows otherwise
BEND = LogNormal(1.0, 2.0)  # each input's factor on its waves
# Where a response breaks off, its exact value is erratic: a condition there has this share of the
# layers' variance as roughness. Else the worst corners, which no sum fits, would bend all the rest.
_ERRATIC = 0.5
_SHARED = 4  # parameters before those of each input


def main_priors(dim: int) -> list[LogNormal | ByBreadth]:
    return [LINES, WAVES, SMOOTHNESS, LAYER, *[BEND] * dim]


def no_main_effects(dim: int) -> np.ndarray:
    """Parameters under which they vanish."""
    return np.log([1e-15, 1e-15, SMOOTHNESS.mode, 1e-15, *[BEND.mode] * dim])


def num_main(dim: int) -> int:
    return _SHARED + dim


class MainEffects(NamedTuple):
    """The waves' `frequency`, the layers' `rate` of decay, and the prior `sd` of each feature.

    Attributes:
        owner: `features x parameters`: how the log of each variance moves with each parameter.
        variance: That of all lines and waves together, over the unit cube.
    """

    frequency: Tensor
    rate: Tensor
    sd: Tensor
    owner: Tensor
    variance: Tensor

    @classmethod
    def of(cls, theta: np.ndarray, device: torch.device) -> MainEffects:
        """From the logs of the parameters of `main_priors`."""
        (lines, waves, smoothness, layer), bend = np.split(np.exp(theta), [_SHARED])
        dim, frequency = len(bend), _FREQUENCIES[: max(_MOST_WAVES // len(bend), 1)]
        decay = np.tile(-smoothness * (frequency - frequency[0]), 2)
        share, layers = np.exp(decay) / np.exp(decay).sum(), 2 * len(_DEPTHS)
        bends = slice(1, -layers)
        variance = np.full((dim, 1 + len(decay) + layers), layer)
        variance[:, 0], variance[:, bends] = (
            12 * lines / dim,
            2 * waves / dim * np.outer(bend, share),
        )
        owner = np.zeros((*variance.shape, len(theta)))
        owner[:, 0, 0] = owner[:, bends, 1] = owner[:, -layers:, 3] = 1
        owner[:, bends, 2], owner[:, bends, _SHARED:] = decay - share @ decay, np.eye(dim)[:, None]
        parts = (
            frequency,
            -1 / _DEPTHS,
            np.sqrt(np.append(variance, [layer] * layers)),
            np.vstack([*owner, owner[0, -layers:]]),
            np.array(lines + waves * bend.mean()),
        )
        return cls._make(torch.from_numpy(part).to(device) for part in parts)

    def terms(self, U: Tensor) -> Tensor:
        """`... x d x k`: each input's terms at `... x d` points of the unit cube."""
        line, ends = U[..., None] - 0.5, torch.stack([U, 1 - U], -1).clamp(0, 1)
        angle = line * self.frequency.to(U)
        layers = (ends[..., None] * self.rate.to(U)).clamp_min(-30).exp().flatten(-2)
        return torch.cat([line, angle.cos(), angle.sin(), layers], -1)

    def slopes(self, U: Tensor, terms: Tensor) -> Tensor:
        """The derivatives of those `terms`, each by its own input."""
        size, inside = len(self.frequency), ((U >= 0) & (U <= 1))[..., None].to(U.dtype)
        ends = 0, 1, 1 + size, 1 + 2 * size, None
        line, cos, sin, layers = (terms[..., start:end] for start, end in pairwise(ends))
        factor = torch.cat([-self.frequency, self.frequency, self.rate, -self.rate]).to(U)
        return torch.cat([0 * line + 1, torch.cat([sin, cos, layers * inside], -1) * factor], -1)

    def features(self, U: Tensor) -> Tensor:
        """`... x features`, whose products are the prior covariance."""
        terms = self.terms(U)
        common = terms[..., -2 * len(self.rate) :].sum(-2)
        return torch.cat([terms.flatten(-2), common], -1) * self.sd.to(U)

    @property
    def of_layers(self) -> Tensor:
        """1 for the parameter that is the layers' variance, and 0 for the others."""
        return self.owner[-1]

    def roughness(self, features: Tensor) -> Tensor:
        """What the layers add to it at points with these `features`."""
        return _ERRATIC * features.square() @ (self.owner @ self.of_layers).to(features)

    def weights(self, of_features: Tensor) -> Tensor:
        """`... x d x k` weights of the `terms`, from those of the `features`."""
        smooth, layers = 1 + 2 * len(self.frequency), 2 * len(self.rate)
        weights = of_features * self.sd
        own = weights[..., :-layers].unflatten(-1, (-1, smooth + layers))
        return own + pad(weights[..., None, -layers:], (smooth, 0))
