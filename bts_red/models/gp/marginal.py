"""The marginal likelihood of a GP, with its derivatives in closed form.

The model is y ~ N(c + f, diag(noise + b w)), where f has the covariance a K. The parameters are the
logs of the lengthscales, of a and of the nugget b; the constant c has a closed form.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bts_red._device import fetch
from bts_red._random import subset
from bts_red.models.gp.kernels import augment_columns, kernel_and_slope
from bts_red.models.gp.newton import Evaluation
from bts_red.models.gp.priors import Prior

# Near zero the likelihood is flat in the log of a variance, so each starts where it matters.
FIRST_VARIANCE = math.log(0.03)


class Factorized(NamedTuple):
    """The `inverse` of a K + level + diag(`diagonal`) at inputs `Z`, which are in lengthscales."""

    Z: Tensor
    slope: Tensor
    inverse: Tensor
    log_determinant: Tensor
    failed: Tensor

    @classmethod
    def of(
        cls,
        kernel: str,
        Z: Tensor,
        outputscale: Tensor,
        diagonal: Tensor,
        level: float = 0.0,
        features: Tensor | None = None,
    ) -> "Factorized":
        K, slope = kernel_and_slope(kernel, Z, augment_columns(Z))
        K = torch.addcmul(K.new_full((), level), K, outputscale)
        K = K if features is None else K.addmm_(features, features.mT)
        K.diagonal().add_(diagonal)
        L, failed = torch.linalg.cholesky_ex(K.mT)
        del K
        return cls(Z, slope, torch.cholesky_inverse(L).mT, 2 * L.diagonal().log().sum(), failed)

    def lengthscale_terms(self, alpha: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """K′ `alpha` and tr(`precision` K′) for each log lengthscale. It uses up `slope`.

        K′ is slope ∘ (z - z')², so every product with it expands in powers of z.
        """
        Z, dim = self.Z, self.Z.shape[1]
        powers = torch.cat([torch.ones_like(Z[:, :1]), Z, Z.square()], 1)
        sums = self.slope @ (powers * alpha[:, None]), self.slope.mul_(precision) @ powers
        both = torch.stack(sums)
        both = Z.square() * both[..., :1] - 2 * Z * both[..., 1 : 1 + dim] + both[..., 1 + dim :]
        return both[0], both[1].sum(0)


@dataclass(frozen=True)
class MarginalLikelihood:
    """The objective for inputs `U` in the unit cube and standardized targets `y`."""

    kernel: str
    U: Tensor
    y: Tensor
    noise: Tensor
    nugget_weight: Tensor
    prior: Prior

    @property
    def start(self) -> np.ndarray:
        mode, width, _ = self.prior
        return np.append(mode[:-1], min(FIRST_VARIANCE, mode[-1] + 2 * width[-1]))

    def on_at_most(self, count: int) -> "MarginalLikelihood":
        if len(self.U) <= count:
            return self
        rows = subset(len(self.U), count, self.U.device)
        names = ("U", "y", "noise", "nugget_weight")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def __call__(self, theta: np.ndarray) -> Evaluation:
        scales, dim = torch.from_numpy(np.exp(theta)).to(self.U.device), self.U.shape[1]
        outputscale, nugget = scales[dim], scales[dim + 1] * self.nugget_weight
        diagonal = self.noise + nugget
        K = Factorized.of(self.kernel, (self.U - 0.5) / scales[:dim], outputscale, diagonal)
        to_ones, to_y = K.inverse.sum(1), K.inverse @ self.y
        constant = to_y.sum() / to_ones.sum()
        residual, alpha = self.y - constant, to_y - constant * to_ones

        # For each parameter, the covariance's derivative times α, and its trace with the inverse.
        pushed, traces = K.lengthscale_terms(alpha, K.inverse)
        scaled = torch.stack([residual - diagonal * alpha, nugget * alpha], 1)
        pushed, own = torch.cat([outputscale * pushed, scaled], 1), K.inverse.diagonal()
        scale_traces = torch.stack([len(own) - own @ diagonal, own @ nugget])
        along = to_ones @ pushed
        twice = fetch(
            loss=K.log_determinant + residual @ alpha,
            gradient=torch.cat([outputscale * traces, scale_traces]) - alpha @ pushed,
            information=pushed.T @ (K.inverse @ pushed) - along.outer(along) / to_ones.sum(),
            failed=K.failed,
            constant=constant,
        )
        return Evaluation.of(theta, self.prior, twice)._replace(constant=float(twice.constant))
