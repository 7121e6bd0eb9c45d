"""A caller's inference mode or autocast changes no answer, then or later."""

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths

from bts_red import (
    Campaign,
    ReplicationAllocator,
    gen_initial_batch,
    gen_replicated_batch,
    potential_gain,
    recommend,
)
from bts_red._modes import plain_torch
from tests.helpers import cube, fit, simulate, uniform, wave

TWELVE = ReplicationAllocator(12)
ROOT_OF = GenericMCObjective(lambda Y, X=None: Y[..., 0].sqrt() - X[..., 0])
IN_A_DISC = [(lambda x: 0.05 - (x - 0.5).square().sum(), True)]


def skewed():
    X, Y = simulate(uniform(15, 2))
    return fit(X, Y.exp(), family="positive")


def stock():
    X = uniform(15, 2)
    return SingleTaskGP(X, wave(X)[:, None], 0 * X[:, :1] + 0.01).eval()


def picks(model, **options):
    return gen_replicated_batch(model, TWELVE, bounds=cube(2), seed=0, **options).X.tolist()


def ruled_campaign():
    factors = {"a": {"low": 0, "high": 1}, "b": {"low": 0.01, "high": 1, "log": True}}
    factors["c"] = {"low": 1, "high": 4, "integer": True}
    campaign = Campaign(factors, response="y", budget=12, seed=0, constraints=["a * b * c <= 0.1"])
    plan = campaign.ask()
    noise = np.random.default_rng(0).normal(0, 0.1, len(plan))
    campaign.tell(plan.assign(y=np.exp(plan["a"] + plan["b"] + noise)))
    return campaign.ask()[["a", "b"]].to_numpy().tolist()


def on_own_points():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return draw_matheron_paths(skewed(), torch.Size([2]))(uniform(2, 3, 2)).tolist()


def slope(model):
    X = uniform(3, 2, seed=1).requires_grad_()
    posterior = model.posterior(X, observation_noise=True)
    return torch.autograd.grad((posterior.mean + posterior.variance).sum(), X)[0].tolist()


ANSWERS = {
    "link": lambda: picks(skewed(), omega=0.5),
    "curve": lambda: picks(skewed(), objective=ROOT_OF),
    "rule": lambda: picks(skewed(), nonlinear_inequality_constraints=IN_A_DISC),
    "stock": lambda: picks(stock(), omega=0.5, noise=lambda X: 0.1 + X[..., 0]),
    "first": lambda: gen_initial_batch(
        TWELVE, bounds=cube(2), nonlinear_inequality_constraints=IN_A_DISC, seed=0
    ).X.tolist(),
    "best": lambda: recommend(skewed(), objective=ROOT_OF).X.tolist(),
    "gain": lambda: potential_gain(skewed(), bounds=cube(2), seed=0),
    "paths": on_own_points,
    "campaign": ruled_campaign,
}


@pytest.mark.parametrize("name", ANSWERS)
def test_answers_are_the_same_in_both_modes(name):
    with torch.inference_mode(), torch.autocast("cpu"):
        answer = ANSWERS[name]()
        assert torch.is_inference_mode_enabled() and not torch.is_grad_enabled()
        assert torch.is_autocast_enabled("cpu")
    assert answer == ANSWERS[name]()


@pytest.mark.parametrize(
    "read",
    [
        lambda model: model.posterior(uniform(3, 2), observation_noise=True),
        lambda model: model.noise_variance(uniform(3, 2)),
        lambda model: model.covar_module.lengthscale,
        lambda model: model.condition_on_observations(uniform(1, 2), uniform(1, 1)),
        recommend,
        picks,
    ],
    ids=["posterior", "noise", "parts", "conditioned", "recommended", "planned"],
)
def test_a_model_that_was_fitted_and_read_in_inference_mode_has_gradients_later(read):
    with torch.inference_mode():
        read(model := skewed())
    assert slope(model) == slope(skewed())


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("use", [recommend, picks])
def test_autocast_leaves_no_rounded_factor_in_a_users_gp(use):
    X = uniform(15, 2).float()
    used, untouched = (SingleTaskGP(X, wave(X)[:, None]) for _ in range(2))
    with torch.autocast("cpu"):
        use(used)
    torch.testing.assert_close(used.posterior(X).variance, untouched.posterior(X).variance)


def test_cudas_autocast_is_left_and_restored_too():
    torch.set_autocast_enabled("cuda", True)
    try:
        with plain_torch():
            assert not torch.is_autocast_enabled("cuda")
        assert torch.is_autocast_enabled("cuda")
    finally:
        torch.set_autocast_enabled("cuda", False)
