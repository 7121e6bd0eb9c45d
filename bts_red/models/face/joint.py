"""A GP's joint posterior at batches of points, given batches of further results."""

from typing import NamedTuple

import torch
from linear_operator.operators import (
    KernelLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    to_linear_operator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from bts_red.models.belief import Belief
from bts_red.models.gp.exact import ExactPosterior
from bts_red.models.gp.priors import MIN_NOISE

_DENSE = 512  # points; past that, whoever wants only the variances must not pay for the rest


class Fantasies(NamedTuple):
    """Results `Y` (`... x q`) of variance `noise` at `X`, whose batch shapes broadcast."""

    X: Tensor
    Y: Tensor
    noise: Tensor

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.X.shape[:-2], self.Y.shape[:-1], self.noise.shape[:-1])

    def followed_by(self, other: "Fantasies") -> "Fantasies":
        return Fantasies._make(_join(a, b, dim) for a, b, dim in zip(self, other, (-2, -1, -1)))

    def on_latent_scale(self, belief: Belief) -> "Fantasies":
        """As results of the latent f, in float64. Accidents count by what they add on average."""
        X, Y, noise = (part.double() for part in self)
        if belief.run.is_linear or not X.numel():
            return Fantasies(X, Y, noise)
        flat = X.reshape(-1, X.shape[-1])
        mean, variance = belief.latent.moments(flat)
        added = belief.run.mean(mean, belief.risk(flat)) - belief.run.mean(mean)
        mean, variance, added = (part.reshape(X.shape[:-1]) for part in (mean, variance, added))
        return Fantasies(X, *belief.run.to_latent(Y - added, noise, mean, variance))


def joint_normal(
    gp: ExactPosterior, X: Tensor, fantasies: Fantasies | None = None
) -> tuple[Tensor, LinearOperator]:
    """The mean of `gp` at `... x q x d` points, and its covariance over `gp.scale` squared."""
    q, points = X.shape[-2], gp.to_unit(X if fantasies is None else _join(X, fantasies.X, -2))
    cross, prior = gp.cross(points.reshape(-1, points.shape[-1])), gp.prior
    mean = gp.offset + gp.scale * (cross @ gp.alpha).reshape(points.shape[:-1])
    explained = gp.whiten(cross).reshape(*points.shape[:-1], -1)
    if fantasies is not None and fantasies.X.shape[-2] == 0:
        mean = mean.expand(*torch.broadcast_shapes(fantasies.batch_shape, mean.shape[:-1]), q)
    elif fantasies is not None:
        cross = prior(points[..., q:, :], points) - explained[..., q:, :] @ explained.mT
        extra = (fantasies.noise / gp.scale**2).clamp_min(MIN_NOISE)
        root = psd_safe_cholesky(cross[..., q:] + extra.diag_embed())
        gain = torch.linalg.solve_triangular(root, cross[..., :q], upper=False).mT
        surprise = (fantasies.Y - mean[..., q:])[..., None]
        mean = mean[..., :q] + (gain @ root.inverse() @ surprise)[..., 0]
        points, explained = points[..., :q, :], _join(explained[..., :q, :], gain, -1, 2)
    if q <= _DENSE:
        covariance = to_linear_operator(prior(points, points) - explained @ explained.mT)
    else:
        points = points.expand(*explained.shape[:-1], -1)
        covariance = KernelLinearOperator(points, points, prior)
        covariance = covariance + MatmulLinearOperator(-explained, explained.mT)
    return mean, covariance.expand(*mean.shape, q)


def _join(first: Tensor, second: Tensor, dim: int, own: int | None = None) -> Tensor:
    """`cat` along `dim`, once all but the `own` last dimensions are broadcast."""
    own = own or -dim
    batch = torch.broadcast_shapes(first.shape[:-own], second.shape[:-own])
    return torch.cat([part.expand(*batch, *part.shape[-own:]) for part in (first, second)], dim)
