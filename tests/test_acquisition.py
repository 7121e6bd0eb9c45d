import pytest
import torch
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from torch.testing import assert_close

from bts_red import MeanVarianceThompsonSampling
from tests.helpers import cube, fit, fitted, line, rising_sd, simulate, uniform


@pytest.mark.parametrize("sequential", [False, True])
def test_optimize_acqf_gives_distinct_picks_near_the_peak(sequential):
    torch.manual_seed(0)
    sampler = MeanVarianceThompsonSampling(fit(*simulate(line(12))), omega=0.8, seed=0)
    X, _ = optimize_acqf(
        sampler, cube(1), 3, num_restarts=4, raw_samples=256, sequential=sequential
    )
    assert len(X.unique()) == 3 and (X - 0.31).abs().max() < 0.1


def test_optimize_acqf_discrete_draws_a_new_sample_for_each_pick():
    sampler = MeanVarianceThompsonSampling(fitted(6), seed=0)
    X, _ = optimize_acqf_discrete(sampler, 6, uniform(300, 2), unique=False)
    assert len(X.unique(dim=0)) > 2


def test_beta_zero_gives_the_mean_variance_objective_in_the_users_units():
    inputs, outputs = simulate(uniform(20, 2))
    model, X = fit(inputs, 10 * outputs + 4, noise_fn=rising_sd), uniform(5, 3, 2, seed=1)
    expected = 0.3 * model.posterior(X).mean[..., 0] - 0.7 * rising_sd(X)
    assert_close(MeanVarianceThompsonSampling(model, omega=0.3, beta=0)(X), expected.sum(-1))
