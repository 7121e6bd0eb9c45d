import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from bts_red import ReplicateGP
from tests.helpers import cube, fitted, uniform


def log_posterior(gp):
    gp.train()
    mll = ExactMarginalLogLikelihood(gp.likelihood, gp)
    return mll(gp(*gp.train_inputs), gp.train_targets) * len(gp.train_targets)


@pytest.mark.parametrize("kernel", ["se", "matern52"])
def test_the_closed_form_gradient_matches_autograd_through_gpytorch(kernel):
    gp = fitted(25, 3, kernel=kernel)._mean_gp
    theta = np.array([-1.0, 0.2, -0.5, 0.3, -2.0])
    ours = gp.marginal_likelihood()(theta)
    gp._set_hyperparameters(theta, ours.mean)
    parameters = [*gp._raw_parameters(), gp.mean_module.raw_constant]
    gradients = torch.autograd.grad(-log_posterior(gp), parameters)
    expected = torch.cat([gradient.flatten() for gradient in gradients])
    np.testing.assert_allclose(np.append(ours.gradient, 0), expected, atol=1e-7)


@pytest.mark.parametrize("kernel", ["se", "matern52"])
@pytest.mark.parametrize("part", ["_mean_gp", "_noise_gp"])
def test_the_fit_is_no_worse_than_stock_on_the_same_model(kernel, part):
    gp = getattr(fitted(60, 3, kernel=kernel), part)
    ours = log_posterior(gp).item()
    gp._set_hyperparameters(gp.marginal_likelihood().prior.mode, 0.0)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    assert ours >= log_posterior(gp).item() - 0.01


def test_a_warm_start_reaches_the_cold_optimum():
    cold, X = fitted(120), uniform(5, 2, seed=1)
    warm = ReplicateGP(cold.data, bounds=cube(2)).fit(warm_start=fitted(100))
    assert_close(warm.posterior(X).mean, cold.posterior(X).mean, atol=2e-3, rtol=0)


def test_a_warm_start_of_another_dimension_is_refused():
    with pytest.raises(ValueError, match="`warm_start`.*d=2.*d=3"):
        fitted(5, 2).fit(warm_start=fitted(5, 3))
