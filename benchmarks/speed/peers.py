"""The same work in stock BoTorch with its default settings, and in hetGPy."""

from typing import Any

import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.utils.sampling import optimize_posterior_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from threadpoolctl import ThreadpoolController
from torch import Tensor

from bts_red import ReplicateData
from bts_red.models.condition_gp import ConditionGP
from bts_red.sampling.objective import ObjectivePaths

# SciPy's threads would fight torch's and slow stock down, so they are held to one.
_BLAS = ThreadpoolController().select(user_api="blas")


def fit(gp: SingleTaskGP) -> SingleTaskGP:
    with _BLAS.limit(limits=1):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def fit_both(data: ReplicateData) -> SingleTaskGP:
    """Fit a GP on -σ², and return one on f that is weighted by it."""
    noise_gp = fit(SingleTaskGP(data.X, -data.var[:, None]))
    with torch.no_grad():
        noise = (-noise_gp.posterior(data.X).mean).clamp_min(0.01 * data.var.mean())
    return fit(SingleTaskGP(data.X, data.mean[:, None], noise / data.n[:, None]))


def draw_and_maximize(gp: SingleTaskGP, bounds: Tensor, num: int) -> Tensor:
    paths = get_matheron_path_model(gp, torch.Size([num]))
    with _BLAS.limit(limits=1):
        return optimize_posterior_samples(paths, bounds)[0]


def maxima_of(paths: ObjectivePaths, bounds: Tensor) -> Tensor:
    """The best values that stock's optimizer finds on our paths."""

    def evaluate(X: Tensor) -> Tensor:
        if X.ndim == 2:
            return paths.values(X)[..., None]
        value, gradient = paths.value_and_gradient(X.detach(), bounds)
        return (value + ((X - X.detach()) * gradient).sum(-1))[..., None]

    return optimize_posterior_samples(evaluate, bounds)[1].detach().flatten()


def likelihood_lead(gp: ConditionGP) -> float:
    """By how many nats our fit of `gp` beats stock's fit of it, which then replaces ours."""

    def log_posterior() -> float:
        gp.train()
        mll = ExactMarginalLogLikelihood(gp.likelihood, gp)
        return mll(gp(*gp.train_inputs), gp.train_targets).item() * len(gp.train_targets)

    ours = log_posterior()
    gp._set_hyperparameters(gp.marginal_likelihood().prior.mode, 0.0)
    fit(gp)
    return ours - log_posterior()


@torch.no_grad()
def sample_choices(gp: SingleTaskGP, choices: Tensor, num: int) -> Tensor:
    return MaxPosteriorSampling(gp)(choices, num)


def expected_improvement(gp: SingleTaskGP, bounds: Tensor) -> Tensor:
    acquisition = qLogNoisyExpectedImprovement(gp, gp.train_inputs[0])
    return optimize_acqf(acquisition, bounds, q=10, num_restarts=10, raw_samples=512)[0]


def fit_hetgpy(X: Tensor, Y: Tensor) -> Any:
    from hetgpy import hetGP

    return hetGP().mle(X.cpu().numpy(), Y.cpu().numpy(), covtype="Gaussian")
