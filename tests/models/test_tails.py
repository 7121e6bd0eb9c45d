import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from bts_red import recommend
from bts_red._random import Stream
from bts_red.models.reading import beliefs_of
from bts_red.models.replicate_gp import own_belief
from bts_red.models.tails import Warp, candidate_warps
from bts_red.sampling.goal import Goal
from bts_red.sampling.objective import ObjectivePaths
from tests.helpers import bowl, cube, fit, fitted, line, search, simulate, tensor, uniform


def diverging(**options):
    """A loss near 0.02 at x = 0.2, which grows to thousands."""
    X = line(40).repeat_interleave(4, 0)
    truth = 0.02 + 0.3 * (X[:, 0] - 0.2) ** 2 + (30 * (X[:, 0] - 0.7)).exp()
    return X, truth, fit(X, truth * (0.9 + 0.2 * uniform(160)), **options)


@pytest.mark.parametrize("loss", [-1e3, -1e9])
def test_case_3_a_region_of_huge_losses_does_not_blur_the_rest(loss):
    model, _, _ = search(lambda X, Y, number: Y.masked_fill(X[:, 0] > 0.85, loss))
    best = recommend(model)
    assert bowl(best.X) > -0.15 and abs(best.mean - bowl(best.X)) < 0.4


def test_estimates_stay_in_the_users_units_on_both_sides_of_the_knee():
    X, truth, model = diverging()
    assert own_belief(model).warp.sign == 1
    assert_close(model.posterior(X).mean[:, 0], truth, rtol=0.25, atol=0)
    ratio = model.noise_variance(X) / (truth**2 * 0.04 / 12)
    assert 0.5 < ratio.median() < 2 and ratio.log().abs().max() < 3
    assert recommend(model, maximize=False).X.item() == pytest.approx(0.2, abs=0.06)
    assert recommend(model).X.item() == 1


def test_light_tails_and_steep_smooth_functions_are_left_alone():
    steep = fit(*simulate(uniform(60, 2), 2, lambda X: 100 * bowl(X), lambda X: 0.1))
    assert own_belief(fitted(60)).warp is own_belief(steep).warp is None
    assert own_belief(diverging(robust=False)[2]).warp is None


def test_gradients_of_warped_paths_match_autograd():
    stream = Stream(0, 0, torch.device("cpu"))
    paths = ObjectivePaths(beliefs_of(diverging()[2]), Goal(0.5, False), 2, stream)
    X = uniform(2, 9, 1)
    value, gradient = paths.value_and_gradient(X, cube(1))
    X.requires_grad_()
    expected = torch.stack([paths.values(X[p])[p] for p in range(2)])
    assert_close((value, gradient), (expected, torch.autograd.grad(expected.sum(), X)[0]))


@given(st.sampled_from([-1.0, 1.0]), st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=8))
def test_a_warp_keeps_the_order_and_can_be_undone(sign, values):
    warp, y = Warp(sign, 1.0, 0.5, 100.0), tensor(sorted(values))
    working, slope = warp.compress(y)
    assert (working.diff() >= 0).all()
    assert_close(warp.expand(working), (y, 1 / slope))


def test_scores_of_0_and_1_that_tie_at_the_ceiling_have_no_tail():
    means = np.array([1.0] * 20 + [0.96, 0.97, 0.5, 0.3, 0.0, 0.0])
    assert candidate_warps(means) and not candidate_warps(means, step=1.0)
