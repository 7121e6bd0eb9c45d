import pytest
import torch
from torch.testing import assert_close

from bts_red import recommend
from tests.helpers import fit, fitted, line, simulate, tensor


def test_the_luckiest_run_does_not_win():
    """One run has the best mean of all, but its neighbours and the noise speak against it."""
    X, Y = simulate(line(6), 8, lambda X: X[:, 0], lambda X: 0.5)
    model = fit(torch.cat([X, tensor([[0.1]])]), torch.cat([Y, tensor([1.3])]), robust=False)
    assert recommend(model, criterion="empirical").X.item() == 0.1
    assert min(recommend(model, criterion=c).X.item() for c in ("posterior", "lcb")) >= 0.8


@pytest.mark.parametrize("omega", [1.0, 0.2])
def test_each_criterion_maximizes_its_own_score(omega):
    model = fitted(40, noise_fn=lambda X: 0.1 + 3 * X[..., 0])
    data, posterior = model.data, model.posterior(model.data.X)
    mean = posterior.mean[:, 0]
    sd = posterior.variance[:, 0].sqrt()
    noise = model.noise_variance(data.X)
    scores = {
        "posterior": (mean, noise),
        "empirical": (data.mean, data.var),
        "lcb": (mean - 9 * sd, noise),
    }
    for criterion, (f, variance) in scores.items():
        row = (omega * f - (1 - omega) * variance).argmax()
        best = recommend(model, omega=omega, criterion=criterion, beta=9)
        assert_close((best.X, best.mean, best.noise_var), (data.X[row], mean[row], noise[row]))
        assert_close(best.sem, sd[row])
