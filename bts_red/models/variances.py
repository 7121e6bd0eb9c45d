"""From sample variances to a GP on the noise.

A sample variance has mean σ² and variance 2σ⁴/dof: a gamma likelihood. Taking its log instead would
lose over half of what pairs of replicates say, and would fail on equal replicates. So the GP is
trained on the working targets of Fisher scoring, whose information is constant: one factor serves
every step.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bts_red._pooling import Sums
from bts_red.models.exact import ExactPosterior
from bts_red.models.fitting import MarginalLikelihood, minimize
from bts_red.models.low_rank import tractable
from bts_red.models.noise import LogNoise, VarianceNoise
from bts_red.models.priors import MIN_NOISE, noise_prior
from bts_red.models.setup import Effort, Setup

_FIRST_LENGTHSCALE, _FIRST_OUTPUTSCALE = 0.2, 0.4
_FIRST_STEPS, _LAST_STEPS = 12, 8
_LOG_BIAS = 1.27  # the log of a pair's sample variance is this much too low, on average
_RANK = 256  # of the approximation for many conditions; the noise is smooth
_MOST_MADE_UP = 0.2
_OWN_DOF = 30  # with this many degrees of freedom, a first estimate half follows its own data


def learn_noise(
    setup: Setup,
    U: Tensor,
    sums: Sums,
    level: float,
    step: Tensor,
    start: np.ndarray,
    effort: Effort,
) -> tuple[LogNoise | VarianceNoise, np.ndarray]:
    """The belief about σ², whose typical value is `level`, and its parameters.

    `step` is the resolution of the values.
    """
    rows = sums.dof.nonzero()[:, 0]
    U, dof = U[rows], sums.dof[rows]
    ratio, in_logs = sums.squares[rows] / dof / level, setup.noise_model == "log"
    if in_logs:
        # On a coarse scale, such as 0 and 1, a run of equal values is likely even in noisy places.
        tied = (step**2 / level).clamp(1e-8, 8) / (2 * dof + 4)
        ratio = ratio.where(ratio > 1e-12, tied)
        log = _first_estimate(setup, U, ratio, dof, own=dof / (dof + _OWN_DOF))
        # The linear step overshoots where a sample variance is far above its first estimate.
        excess = ratio / log.exp()
        y, noise = log + (excess - 1).minimum(excess.clamp_min(1).log() + _LOG_BIAS), 2 / dof
    else:
        log = _first_estimate(setup, U, ratio, dof, own=0 * dof)
        y, noise = 1 - ratio, 2 * (2 * log).exp() / dof
    noise, prior = noise.clamp_min(MIN_NOISE), noise_prior(U, setup.noise_model, setup.ties)
    parameters = start if len(start) else np.append(prior.mode, 0.0)
    if effort is not Effort.NONE:
        objective = MarginalLikelihood(setup.kernel, U, y, noise, torch.ones_like(y), prior)
        parameters = minimize(
            objective, start[:-1], effort is Effort.FULL and not in_logs
        ).parameters
    scaling = (math.log(level), 1.0) if in_logs else (-level, level)
    gp = ExactPosterior.of_parameters(setup.kernel, parameters, U, y, noise, setup.inputs, *scaling)
    gp = tractable(gp, _RANK)
    if in_logs:
        return LogNoise(_at_the_mode(gp, ratio * level).compact()), parameters
    return VarianceNoise(gp.compact()), parameters


def _first_estimate(setup: Setup, U: Tensor, ratio: Tensor, dof: Tensor, own: Tensor) -> Tensor:
    """The mode of log σ² under fixed hyperparameters, with a roughness of `own` at each row."""
    dim, noise = U.shape[1], 2 / dof
    scales = np.log([*[_FIRST_LENGTHSCALE * dim**0.5] * dim, _FIRST_OUTPUTSCALE, 1e-300, 1])
    gp = ExactPosterior.of_parameters(setup.kernel, scales, U, ratio, noise + own, setup.inputs)
    gp, log = tractable(gp, _RANK), torch.zeros_like(ratio)
    for _ in range(_FIRST_STEPS):
        working = log + ratio / log.exp() - 1
        change = working - noise * gp.solve(working[:, None])[:, 0] - log
        log = log + (0.7 * change).clamp(-1, 1)
    return log


def _at_the_mode(gp: ExactPosterior, variance: Tensor) -> ExactPosterior:
    """`gp` with the targets and the constant at which its mean is the mode, free of the cap."""
    to_ones = gp.solve(torch.ones_like(variance)[:, None])[:, 0]
    shares, variance, targets = to_ones / to_ones.sum(), variance / gp.offset.exp(), gp.residual
    for _ in range(_LAST_STEPS):
        pull = gp.noise * gp.solve((targets - shares @ targets)[:, None])[:, 0]
        change = variance / (targets - pull).exp() - 1 - pull
        targets = targets + (0.5 * change).minimum(1 + pull.abs())
    # The mode follows each sample variance a little, which leaves it too low on average. That is
    # made up where the data are few, and not where they speak for themselves.
    few = gp.noise / (gp.noise + 0.1)
    mode = (targets - gp.noise * gp.solve((targets - shares @ targets)[:, None])[:, 0]).exp()
    targets = targets + few * ((few @ variance) / (few @ mode)).log().clamp(0, _MOST_MADE_UP)
    constant = shares @ targets
    return gp.retargeted(targets - constant, gp.offset + constant)
