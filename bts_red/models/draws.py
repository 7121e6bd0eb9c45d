"""A belief's draws and quantiles at given points. They are the same at every call."""

from functools import cache

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from torch import Tensor

from bts_red._device import fetch, in_chunks
from bts_red.models.belief import Belief
from bts_red.models.gp.stock import Posterior
from bts_red.models.likelihood.noise import LogNoise, VarianceNoise

_MARGINAL_DRAWS = 1024
# Draws are of f, the noise, the odds of an accident, the overall level and the blame for accidents.
# Each has a mirror image, so that negating the response changes no chance.
_MIRROR = np.array([-1, 1, 1, -1, 1])


def joint_draws(
    belief: Belief, X: Tensor, num: int, rng: np.random.Generator, noisy: bool
) -> tuple[Tensor, Tensor]:
    """`num x m` draws of the mean and of σ², on the host. Unless `noisy`, φ is taken as known."""
    half = rng.standard_normal((len(_MIRROR), num // 2, len(X)))
    normals = np.concatenate([half, half * _MIRROR[:, None, None]], 1)
    latent, risk = _correlated(belief.latent, X, normals[0]), None
    if noisy and isinstance(belief.noise, LogNoise | VarianceNoise):
        noise = belief.noise.of_latent(_correlated(belief.noise.posterior, X, normals[1]))
    else:
        noise = belief.noise.estimate(X).cpu().expand_as(latent)
    if (recurring := belief.run.recurring) is not None:
        odds = _correlated(recurring.log_odds, X, normals[2])
        blame = torch.from_numpy(normals[4, :, :1])
        risk = belief.run.risk(odds, recurring.log_odds.mean(X).cpu(), blame)
    level = belief.run.level_doubt**0.5 * torch.from_numpy(normals[3, :, :1])
    return belief.run.mean(latent, risk) + level, belief.run.variance(latent, noise, risk)


def interval(belief: Belief, X: Tensor, level: float) -> Tensor:
    """`2 x m`: the ends of the mean response's central interval of probability `level`."""
    return mean_quantiles(belief, X, ndtri([(1 - level) / 2, (1 + level) / 2]))


def mean_quantiles(belief: Belief, X: Tensor, z: np.ndarray) -> Tensor:
    """`len(z) x m`: the mean response's quantiles, where a normal's are `z`."""
    if belief.run.recurring is not None or belief.run.level_doubt:
        return _by_draws(belief, X, z, 0)
    mean, variance = belief.latent.moments(X)
    return belief.run.mean(mean + variance.sqrt() * torch.from_numpy(z).to(mean)[:, None])


def variance_quantiles(belief: Belief, X: Tensor, z: np.ndarray) -> Tensor:
    """The same for σ²."""
    if not belief.run.is_linear:
        return _by_draws(belief, X, z, 1)
    noise = belief.noise.upper_bound(X, torch.from_numpy(z).to(X.device)[:, None])
    return belief.run.variance(noise, noise).expand(len(z), -1)


def _by_draws(belief: Belief, X: Tensor, z: np.ndarray, which: int) -> Tensor:
    """Where several latent functions bear on a quantity, its quantiles have no closed form."""
    normals, run, parts = torch.from_numpy(_normals()).to(X.device), belief.run, []
    ranks = (ndtr(z) * _MARGINAL_DRAWS).astype(int).clip(max=_MARGINAL_DRAWS - 1)
    for part in in_chunks(X, _MARGINAL_DRAWS):
        mean, variance = belief.latent.moments(part)
        latent, risk = mean + variance.sqrt() * normals[0], None
        if (odds := belief.odds(part)) is not None:
            risk = run.risk(odds.mean + odds.variance.sqrt() * normals[2], odds.mean, normals[4])
        if which:
            values = run.variance(latent, belief.noise.upper_bound(part, normals[1]), risk)
        else:
            values = run.mean(latent, risk) + run.level_doubt**0.5 * normals[3]
        parts.append(values.expand_as(latent).sort(0).values[torch.from_numpy(ranks).to(X.device)])
    return torch.cat(parts, 1)


@cache
def _normals() -> np.ndarray:
    half = ndtri(qmc.Sobol(len(_MIRROR), seed=0).random(_MARGINAL_DRAWS // 2))
    return np.concatenate([half, half * _MIRROR]).T[..., None].copy()


def _correlated(gp: Posterior, X: Tensor, normals: np.ndarray) -> Tensor:
    host = fetch(mean=gp.mean(X), covariance=gp.covariance(X))
    strength, axes = np.linalg.eigh(host.covariance)
    root = (axes * np.sqrt(strength.clip(0))) @ axes.T  # symmetric, so the same on every device
    return torch.from_numpy(host.mean + normals @ root)
