"""The GPyTorch GP that `ReplicateGP` holds twice: once for the mean and once for the noise."""

import math
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from bts_red.models.fitting import MarginalLikelihood, Prior, minimize
from bts_red.models.kernels import condition_key, same_condition

# In standardized units. GPyTorch rounds smaller noise up to this; it also keeps the factor stable.
MIN_NOISE = 1e-6

# The modes of the log-normal priors and their widths in logs. The lengthscale's mode grows with
# the root of the dimension. Roughness stays negligible unless the data ask for it.
_LENGTHSCALE = (0.3, 1.0)
_OUTPUTSCALE = (1.0, 1.0)
_ROUGHNESS = (1e-4, 4.0)
# Sample variances say little, so σ² is taken as smooth and nearly level until they insist.
_NOISE_OUTPUTSCALE = (0.2, 1.0)
_NO_ROUGHNESS = (1e-8, 0.1)
NOISE_LEVEL = (0.05, 2.0)


class SameConditionKernel(Kernel):
    """Roughness: an effect that each condition has alone, and that all its replicates share."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = condition_key(x1.detach()), condition_key(x2.detach())
        if diag:
            return same_condition(first[..., None], second[..., None])[..., 0, 0].to(x1.dtype)
        return same_condition(first, second).to(x1.dtype)


class ConditionGP(SingleTaskGP):
    """A GP with a given noise per row, on the unit cube and in standardized units.

    The GP `of_noise` has tighter priors.
    """

    def __init__(self, U: Tensor, kernel: str, of_noise: bool = False) -> None:
        dim = U.shape[-1]
        prior = hyperprior(dim, _NO_ROUGHNESS, _NOISE_OUTPUTSCALE) if of_noise else hyperprior(dim)

        def options(name: str, index: int) -> dict[str, Any]:
            mode, width = torch.tensor([prior.mode[index], prior.width[index]], dtype=torch.float64)
            return {
                f"{name}_prior": LogNormalPrior(mode + width**2, width, validate_args=False),
                f"{name}_constraint": Positive(transform=torch.exp, inv_transform=torch.log),
            }

        base = RBFKernel if kernel == "se" else MaternKernel
        smooth = base(ard_num_dims=dim, **options("lengthscale", 0))
        covariance = ScaleKernel(smooth, **options("outputscale", -2)) + ScaleKernel(
            SameConditionKernel(), **options("outputscale", -1)
        )
        zeros = torch.zeros_like(U[:, :1])
        super().__init__(U, zeros, zeros + 1, covar_module=covariance, outcome_transform=None)
        self.kernel, self._prior = kernel, prior
        self._set_hyperparameters(prior.mode, 0.0)

    def set_data(self, U: Tensor, y: Tensor, noise: Tensor) -> None:
        """Replace the training data, and keep the hyperparameters."""
        like = self.train_targets
        self.set_train_data(U.to(like), y.to(like), strict=False)
        self.likelihood.noise_covar.noise = noise.clamp_min(MIN_NOISE).to(like)

    def log_hyperparameters(self) -> Tensor:
        """The logs of the `d` lengthscales, the outputscale and the roughness."""
        return torch.cat([raw.detach().flatten() for raw in self._raw_parameters()]).double()

    def marginal_likelihood(self, counts: Tensor | None = None) -> MarginalLikelihood:
        """The fit's objective. With `counts`, one noise level takes the place of the roughness."""
        U, y = self.train_inputs[0].double(), self.train_targets.double()
        noise = self.likelihood.noise.double()
        weight = torch.ones_like(y) if counts is None else 1 / counts.double()
        prior = self._prior if counts is None else hyperprior(U.shape[-1], NOISE_LEVEL)
        return MarginalLikelihood(self.kernel, U, y, noise, weight, prior)

    def fit(self, warm_start: "ConditionGP | None" = None) -> None:
        """Set the hyperparameters to their MAP values."""
        warm = None if warm_start is None else warm_start.log_hyperparameters().cpu().numpy()
        best = minimize(self.marginal_likelihood(), warm)
        self._set_hyperparameters(best.theta, best.mean)

    def fit_noise_level(self, counts: Tensor) -> float:
        """Fit with one unknown variance, divided by `counts`, added to the noise, and return it.

        Without replicates noise cannot be told from roughness, so all of it counts as noise.
        """
        best = minimize(self.marginal_likelihood(counts))
        self._set_hyperparameters(np.append(best.theta[:-1], math.log(_ROUGHNESS[0])), best.mean)
        return math.exp(best.theta[-1])

    def forget_predictions(self) -> None:
        self._clear_cache()

    def _raw_parameters(self) -> list[Tensor]:
        smooth, rough = self.covar_module.kernels
        return [smooth.base_kernel.raw_lengthscale, smooth.raw_outputscale, rough.raw_outputscale]

    @torch.no_grad()
    def _set_hyperparameters(self, theta: np.ndarray, mean: float) -> None:
        targets = [*self._raw_parameters(), self.mean_module.raw_constant]
        for target, value in zip(targets, (theta[:-2], theta[-2], theta[-1], mean)):
            target.copy_(torch.tensor(value, dtype=torch.float64).reshape(target.shape))
        self._clear_cache()


def hyperprior(
    dim: int,
    extra: tuple[float, float] = _ROUGHNESS,
    outputscale: tuple[float, float] = _OUTPUTSCALE,
) -> Prior:
    lengthscale = (_LENGTHSCALE[0] * math.sqrt(dim), _LENGTHSCALE[1])
    mode, width = np.array([*[lengthscale] * dim, outputscale, extra]).T
    return Prior(np.log(mode), width)
