import numpy as np
import torch
from torch.testing import assert_close

from tests.helpers import fit, simulate, uniform


def error(model, f, X):
    return (model.posterior(X[:, None]).mean.flatten() - f(X)).square().mean().sqrt() / f(X).std()


def test_a_sum_of_effects_in_twelve_inputs_is_learned_from_few_runs():
    def f(X):
        return (5 * X + torch.arange(12)).sin().sum(1)

    assert (
        error(fit(*simulate(uniform(120, 12), 1, f, lambda X: 0.2)), f, uniform(200, 12, seed=1))
        < 0.25
    )


def test_bad_faces_warn_of_the_others_and_leave_the_interior_straight():
    def f(X):
        return X.sum(1) - 30 * (X == 0).sum(1)

    X = uniform(70, 8)
    X[np.arange(14), np.arange(14) % 7] = 0  # the last input's face is never tried
    model, inside = fit(*simulate(X, 2, f, lambda X: 0.1)), 0.15 + 0.7 * uniform(100, 8, seed=1)
    assert error(model, f, inside) < 0.4
    assert model.posterior(inside[:1].index_fill(1, torch.tensor(7), 0)).mean < -10


def test_stock_code_sees_the_same_kernel():
    model, X = (
        fit(*simulate(uniform(40, 6).round(decimals=1))),
        uniform(5, 6, seed=1).round(decimals=1),
    )
    X = torch.cat([X, model.data.X[:2]])
    twin = model.outcome_transform.untransform(model(X).mean[:, None])[0]
    assert_close(twin, model.posterior(X).mean, atol=1e-5, rtol=0)
