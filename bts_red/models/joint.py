"""The joint posterior at batches of points, as BoTorch wants it."""

from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    ConstantMulLinearOperator,
    KernelLinearOperator,
    MatmulLinearOperator,
    to_linear_operator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from bts_red.models.belief import Belief
from bts_red.models.exact import ExactPosterior
from bts_red.models.priors import MIN_NOISE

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


def joint_normal(
    belief: Belief, X: Tensor, noise: Tensor | None, fantasies: Fantasies | None
) -> MultivariateNormal:
    """f at `... x q x d` points, plus `noise`, in the user's units and the dtype of `X`.

    In a warped tail it is the normal with the same median and local spread.
    """
    gp, q = belief.mean, X.shape[-2]
    assert isinstance(gp, ExactPosterior)
    U = gp.to_unit(X if fantasies is None else _join(X, fantasies.X, -2))
    cross = gp.cross(U.reshape(-1, U.shape[-1]))
    mean, slope = belief.expand(gp.offset + gp.scale * (cross @ gp.alpha).reshape(U.shape[:-1]))
    explained = gp.whiten(cross).reshape(*U.shape[:-1], -1) * slope[..., None]
    points = torch.cat([U, slope[..., None]], -1)

    def prior(first: Tensor, second: Tensor) -> Tensor:
        return gp.prior(first[..., :-1], second[..., :-1]) * first[..., -1:] * second[..., -1:].mT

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
    covariance = covariance.expand(*mean.shape, q)
    if noise is not None:
        covariance = covariance.add_diagonal((noise.double() / gp.scale**2).expand_as(mean))
    if X.dtype != torch.float64:
        covariance = to_linear_operator(covariance.to_dense().to(X.dtype))
    scaled = ConstantMulLinearOperator(covariance, (gp.scale**2).to(X.dtype))
    return _ScaledNormal(mean.to(X.dtype), scaled)


def _join(first: Tensor, second: Tensor, dim: int, own: int | None = None) -> Tensor:
    """`cat` along `dim`, once all but the `own` last dimensions are broadcast."""
    own = own or -dim
    batch = torch.broadcast_shapes(first.shape[:-own], second.shape[:-own])
    return torch.cat([part.expand(*batch, *part.shape[-own:]) for part in (first, second)], dim)


class _ScaledNormal(MultivariateNormal):
    """A normal in the user's units, where GPyTorch's floor of 1e-10 on variances would be wrong."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal()
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand_as(self.mean)
