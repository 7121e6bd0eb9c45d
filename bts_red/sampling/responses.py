"""Sample paths of one response's mean and variance, in the user's units."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from bts_red._random import Stream
from bts_red.models.belief import Belief
from bts_red.models.exact import ExactPosterior
from bts_red.models.noise import KnownNoise, LogNoise, VarianceNoise
from bts_red.models.stock import Posterior
from bts_red.sampling.fallback import JointDraws, StockPaths
from bts_red.sampling.fourier import FourierPaths

Sloped = tuple[Tensor, Tensor]  # values, and their gradients


class Paths(Protocol):
    """Draws from one GP."""

    sd: Tensor
    width: int

    @property
    def lengthscale(self) -> Tensor | None: ...

    def values(self, X: Tensor, *, exact: bool = True, rough: bool = False) -> Tensor: ...

    def value_and_gradient(self, X: Tensor, *, exact: bool = True) -> Sloped: ...


Draw = Callable[[Posterior, int, float, Stream], Paths]


def draw_paths(posterior: Posterior, num: int, beta: float, stream: Stream) -> Paths:
    if isinstance(posterior, ExactPosterior):
        return FourierPaths(posterior, num, beta, stream)
    return StockPaths(posterior, num, beta, stream)


def draw_jointly(posterior: Posterior, num: int, beta: float, stream: Stream) -> Paths:
    """For one set of points, when some model has no paths."""
    if isinstance(posterior, ExactPosterior):
        return FourierPaths(posterior, num, beta, stream)
    return JointDraws(posterior, num, beta, stream)


class ResponsePaths:
    """`num` draws of f and, unless `beta_noise` is None, of σ².

    Attributes:
        sd: The sizes of f's variation under the prior, and of σ².
        parts: The GPs' own paths.
    """

    def __init__(
        self,
        belief: Belief,
        num: int,
        beta: float,
        beta_noise: float | None,
        stream: Stream,
        draw: Draw,
    ) -> None:
        self._belief, self._noisy = belief, beta_noise is not None
        self._mean, self._latent = draw(belief.mean, num, beta, stream), None
        self.sd = [self._mean.sd, 0 * self._mean.sd]
        if beta_noise is not None:
            if isinstance(belief.noise, LogNoise | VarianceNoise):
                self._latent = draw(belief.noise.posterior, num, beta_noise, stream)
            self.sd[1] = belief.variance(belief.X[:: 1 + len(belief.X) // 64], working=True).mean()
        self.parts = [part for part in (self._mean, self._latent) if part is not None]

    def values(self, X: Tensor, exact: bool, rough: bool) -> tuple[Tensor, Tensor | None]:
        """f and σ² on all paths at `m x d` shared points: `num x m` each."""
        belief, mean, variance = self._belief, self._mean.values(X, exact=exact, rough=rough), None
        if self._latent is not None:
            latent = self._latent.values(X, exact=exact, rough=rough)
            variance = latent.exp() if isinstance(belief.noise, LogNoise) else -latent
        elif self._noisy:
            variance = belief.noise.estimate(X).expand_as(mean)
        if belief.warp is not None:
            mean, slope = belief.warp.expand(mean)
            if variance is not None and belief.noise_is_warped:
                variance = (variance * slope**2).clamp_max(belief.noise_ceiling)
        return mean, variance

    def value_and_gradient(
        self, X: Tensor, bounds: Tensor, exact: bool
    ) -> tuple[Sloped, Sloped | tuple[None, None]]:
        """The same on each path at its own `num x r x d` points, with no host read."""
        belief, (mean, rise) = self._belief, self._mean.value_and_gradient(X, exact=exact)
        noise = self._variance(X, bounds, exact) if self._noisy else None
        if belief.warp is not None:
            bend = belief.warp.bend(mean)[..., None] * rise
            mean, slope = belief.warp.expand(mean)
            rise = rise * slope[..., None]
            if noise is not None and belief.noise_is_warped:
                gradient = noise[1] + 2 * noise[0][..., None] * bend
                variance = noise[0] * slope**2
                gradient = gradient * (slope**2 * (variance < belief.noise_ceiling))[..., None]
                noise = variance.clamp_max(belief.noise_ceiling), gradient
        return (mean, rise), noise or (None, None)

    def _variance(self, X: Tensor, bounds: Tensor, exact: bool) -> Sloped:
        noise = self._belief.noise
        if isinstance(noise, KnownNoise):
            return _differences(noise, X, bounds)
        if self._latent is None:
            return noise.estimate(X), torch.zeros_like(X)
        latent, gradient = self._latent.value_and_gradient(X, exact=exact)
        if isinstance(noise, LogNoise):
            return (variance := latent.exp()), gradient * variance[..., None]
        return -latent, -gradient


def _differences(noise: KnownNoise, X: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """σ² and its gradient by central differences: the user's function need not support autograd."""
    step = torch.diag(bounds[1] - bounds[0]) * torch.finfo(noise.dtype).eps ** (1 / 3)
    above, below = ((X[..., None, :] + sign * step).clamp(bounds[0], bounds[1]) for sign in (1, -1))
    run = (above - below).sum(-1).clamp_min(1e-300)
    return noise.unchecked(X), (noise.unchecked(above) - noise.unchecked(below)) / run
