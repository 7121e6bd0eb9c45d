"""What is believed about σ², the variance of one replicate, and the data that teach it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bts_red._checks import InputError
from bts_red.models.exact import ExactPosterior
from bts_red.models.stock import Posterior

_FIRST_LENGTHSCALE, _FIRST_OUTPUTSCALE = 0.2, 0.4
_SCORING_STEPS = 12
_LOG_BIAS = 1.27  # the log of a pair's sample variance is this much too low, on average


@dataclass(frozen=True, eq=False)
class KnownNoise:
    """A given function, called in the user's `dtype`. `name` is its argument, for errors."""

    function: Callable[[Tensor], Tensor | float]
    name: str
    dtype: torch.dtype

    def unchecked(self, X: Tensor) -> Tensor:
        """σ² at `... x d` points, without the host read that checking its sign takes."""
        flat = X.reshape(-1, X.shape[-1]).to(self.dtype)
        value = self.function(flat)
        if not isinstance(value, Tensor):
            value = torch.as_tensor(value, dtype=torch.float64)
        if value.shape not in ((), (len(flat),), (len(flat), 1)):
            raise InputError(
                f"`{self.name}` must return one variance for each of {len(flat)} points, "
                f"got shape {tuple(value.shape)}."
            )
        return value.to(X.device).double().reshape(-1).expand(len(flat)).reshape(X.shape[:-1])

    def estimate(self, X: Tensor) -> Tensor:
        variance = self.unchecked(X)
        bad = ~(variance.isfinite() & (variance >= 0))
        if bad.any():
            raise InputError(
                f"`{self.name}` must return finite, non-negative variances, "
                f"got {variance[bad][0].item()} at {X[bad][0].tolist()}."
            )
        return variance

    def upper_bound(self, X: Tensor, beta: float) -> Tensor:
        return self.estimate(X)


@dataclass(frozen=True, eq=False)
class VarianceNoise:
    """The paper's model: a GP on -σ²."""

    posterior: Posterior

    def estimate(self, X: Tensor) -> Tensor:
        """The posterior mean of σ² given that it is positive, which the GP does not know."""
        mean, variance = self.posterior.moments(X)
        sd = variance.sqrt()
        z = (-mean / sd).clamp_min(-30.0)
        return sd * (z + math.sqrt(2 / math.pi) / torch.special.erfcx(-z.clamp_max(20) / 2**0.5))

    def upper_bound(self, X: Tensor, beta: float) -> Tensor:
        """U = -μ′ + β′σ′, which may be zero or less."""
        mean, variance = self.posterior.moments(X)
        return beta * variance.sqrt() - mean


@dataclass(frozen=True, eq=False)
class LogNoise:
    """A GP on log σ²."""

    posterior: Posterior

    def estimate(self, X: Tensor) -> Tensor:
        """The posterior median of σ²."""
        return self.posterior.mean(X).exp()

    def upper_bound(self, X: Tensor, beta: float) -> Tensor:
        mean, variance = self.posterior.moments(X)
        return (mean + beta * variance.sqrt()).exp()


Noise = KnownNoise | VarianceNoise | LogNoise


def noise_targets(
    noise_model: str, prior: ExactPosterior, U: Tensor, variance: Tensor, dof: Tensor
) -> tuple[Tensor, Tensor]:
    """What the noise GP is trained on, and the variance of each target.

    `variance` holds sample variances over their pooled value. Each has mean σ² and variance
    2σ⁴/dof, so its weight needs a first estimate of σ². That is the mode of a GP on log σ², with
    fixed hyperparameters, under the gamma likelihood of a sample variance. Taking logs of the
    sample variances instead would lose over half of what pairs of replicates say, and would fail on
    equal replicates.
    """
    first = replace(
        prior,
        U=U,
        noise=2 / dof,
        lengthscale=torch.full_like(U[0], _FIRST_LENGTHSCALE * U.shape[1] ** 0.5),
        outputscale=torch.full_like(dof[0], _FIRST_OUTPUTSCALE),
        roughness=torch.zeros_like(dof[0]),
    )
    log = torch.zeros_like(variance)
    for _ in range(_SCORING_STEPS):  # Fisher scoring; the information is constant, so one factor
        working = log + variance / log.exp() - 1
        change = working - first.noise * first.solve(working[:, None])[:, 0] - log
        log = log + (0.7 * change).clamp(-1, 1)
    if noise_model == "log":
        # The linear step overshoots where a sample variance is far above its first estimate.
        ratio = variance / log.exp()
        return log + (ratio - 1).minimum(ratio.clamp_min(1).log() + _LOG_BIAS), 2 / dof
    return 1 - variance, 2 * (2 * log).exp() / dof
