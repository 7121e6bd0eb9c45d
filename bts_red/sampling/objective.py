"""Sample paths of the objective h = ±ω f - (1 - ω) σ², mixed in the user's units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bts_red._checks import check_number, check_option
from bts_red._random import Stream
from bts_red.models.belief import Belief
from bts_red.models.exact import ExactPosterior
from bts_red.models.noise import KnownNoise, LogNoise
from bts_red.models.stock import Posterior
from bts_red.sampling.fallback import StockPaths, sample_jointly
from bts_red.sampling.fourier import FourierPaths


@dataclass(frozen=True)
class Goal:
    """What is maximized, and how far samples of f and of the noise stray from their means."""

    omega: float = 1.0
    maximize: bool = True
    beta: float = 1.0
    beta_noise: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "omega", check_number("omega", self.omega, high=1.0))
        object.__setattr__(self, "beta", check_number("beta", self.beta))
        object.__setattr__(self, "beta_noise", check_number("beta_noise", self.beta_noise))
        check_option("maximize", self.maximize, (True, False))

    @property
    def mean_weight(self) -> float:
        return self.omega if self.maximize else -self.omega

    def score(self, mean: Tensor, variance: Tensor) -> Tensor:
        """h, from values of f and of σ²."""
        return self.mean_weight * mean - (1 - self.omega) * variance


class ObjectivePaths:
    """`num` independent draws of h.

    Attributes:
        sd: The size of h's variation under the prior, by which a search makes it unit-free.
        lengthscale: The distance over which h changes in each input, if known.
        width: Elements of scratch memory per point, for choosing chunks.
    """

    def __init__(self, belief: Belief, goal: Goal, num: int, stream: Stream) -> None:
        self.num, self._goal, self._noise = num, goal, belief.noise
        self._mean = _draw(belief.mean, num, goal.beta, stream)
        self._latent: FourierPaths | StockPaths | None = None
        self.sd = goal.omega * self._mean.sd
        self.lengthscale, self.width = self._mean.lengthscale, self._mean.width
        if goal.omega == 1:
            return
        if not isinstance(belief.noise, KnownNoise):
            self._latent = _draw(belief.noise.posterior, num, goal.beta_noise, stream)
            if self.lengthscale is not None and self._latent.lengthscale is not None:
                self.lengthscale = self.lengthscale.minimum(self._latent.lengthscale)
        typical = belief.noise.estimate(belief.X[:: 1 + len(belief.X) // 64]).mean()
        self.sd = (self.sd + (1 - goal.omega) * typical).clamp_min(1e-300)

    def values(self, X: Tensor, *, exact: bool = True, rough: bool = False) -> Tensor:
        """All paths at `m x d` shared points: `num x m`, differentiable by autograd."""
        mean = self._mean.values(X, exact=exact, rough=rough)
        if self._goal.omega == 1:
            return self._goal.mean_weight * mean
        if self._latent is None:
            return self._goal.score(mean, self._noise.estimate(X))
        latent = self._latent.values(X, exact=exact, rough=rough)
        return self._goal.score(
            mean, latent.exp() if isinstance(self._noise, LogNoise) else -latent
        )

    def value_and_gradient(
        self, X: Tensor, bounds: Tensor, *, exact: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Each path at its own `num x r x d` points inside `bounds`, with no host read."""
        goal = self._goal
        mean, mean_gradient = self._mean.value_and_gradient(X, exact=exact)
        if goal.omega == 1:
            return (mean, mean_gradient) if goal.maximize else (-mean, -mean_gradient)
        if self._latent is None:
            assert isinstance(self._noise, KnownNoise)
            variance, gradient = _differences(self._noise, X, bounds)
        else:
            latent, gradient = self._latent.value_and_gradient(X, exact=exact)
            if isinstance(self._noise, LogNoise):
                variance = latent.exp()
                gradient = gradient * variance[..., None]
            else:
                variance, gradient = -latent, -gradient
        return goal.score(mean, variance), goal.score(mean_gradient, gradient)


def sample_objective_jointly(
    belief: Belief, goal: Goal, X: Tensor, num: int, stream: Stream
) -> Tensor:
    """`num x m` draws of h at `m x d` points, for when a model has no paths."""

    def sample(posterior: Posterior, beta: float) -> Tensor:
        if isinstance(posterior, ExactPosterior):
            return FourierPaths(posterior, num, beta, stream).values(X, rough=True)
        return sample_jointly(posterior, X, num, beta, stream)

    mean = sample(belief.mean, goal.beta)
    if goal.omega == 1 or isinstance(belief.noise, KnownNoise):
        return goal.score(mean, belief.noise.estimate(X))
    latent = sample(belief.noise.posterior, goal.beta_noise)
    return goal.score(mean, latent.exp() if isinstance(belief.noise, LogNoise) else -latent)


def _draw(posterior: Posterior, num: int, beta: float, stream: Stream) -> FourierPaths | StockPaths:
    if isinstance(posterior, ExactPosterior):
        return FourierPaths(posterior, num, beta, stream)
    return StockPaths(posterior, num, beta, stream)


def _differences(noise: KnownNoise, X: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """σ² and its gradient by central differences: the user's function need not support autograd."""
    step = torch.diag(bounds[1] - bounds[0]) * torch.finfo(noise.dtype).eps ** (1 / 3)
    above, below = ((X[..., None, :] + sign * step).clamp(bounds[0], bounds[1]) for sign in (1, -1))
    run = (above - below).sum(-1).clamp_min(1e-300)
    return noise.unchecked(X), (noise.unchecked(above) - noise.unchecked(below)) / run
