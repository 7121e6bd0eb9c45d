"""The ranking, the intervals, what is left to gain, and confirming."""

import math

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, t

from bts_red import ReplicationAllocator, gen_replicated_batch, potential_gain, ranking, recommend
from tests.helpers import bowl, cube, fit, fitted, line, search, simulate, tensor, uniform, wave


def test_the_chance_of_being_best_is_the_closed_form_for_two_conditions():
    X = line(2)
    gp = SingleTaskGP(X, tensor([[1.0], [1.3]]), tensor([[0.04], [0.09]]))
    posterior, leaders = gp.posterior(X).distribution, ranking(gp, noise=lambda X: 0.1)
    contrast = tensor([-1, 1])
    z = contrast @ posterior.mean / (contrast @ posterior.covariance_matrix @ contrast).sqrt()
    assert leaders.X.flatten().tolist() == [1, 0]
    assert leaders.p_best[0] == pytest.approx(norm.cdf(z.item()), abs=0.02)


@settings(max_examples=10)
@given(st.integers(1, 30), st.sampled_from([1.0, 0.3]), st.booleans())
def test_a_ranking_lists_all_starts_with_the_recommendation_and_adds_up(size, omega, maximize):
    model, goal = fitted(size), {"omega": omega, "maximize": maximize}
    leaders, best = ranking(model, **goal), recommend(model, **goal)
    h = (omega if maximize else -omega) * leaders.mean - (1 - omega) * leaders.noise_var
    assert torch.equal(leaders.X.unique(dim=0), model.data.X) and (h.diff() <= 1e-12).all()
    assert torch.equal(leaders.X[0], best.X) and leaders.sem[0] == best.sem
    assert leaders.p_best.sum() == pytest.approx(1)


def test_the_interval_holds_at_a_winner_picked_from_many_equals():
    """With no real differences, the winner's lead is all luck."""
    held = []
    for seed in range(30):
        model = fit(
            *simulate(uniform(25, 3, seed=seed), 2, lambda X: 0 * X[:, 0], lambda X: 1, seed)
        )
        best = recommend(model)
        held.append(bool(best.mean.abs() < 1.96 * best.sem))
    assert np.mean(held) >= 0.9


def test_the_potential_gain_bounds_the_regret_and_shrinks():
    gains = np.zeros((3, 2))
    for seed, late in np.ndindex(gains.shape):
        model, _, _ = search(rounds=1 + 4 * late, seed=seed)
        gains[seed, late] = potential_gain(model, bounds=cube(2))
        assert gains[seed, late] >= -bowl(recommend(model).X)
    assert gains[:, 1].mean() < min(0.7 * gains[:, 0].mean(), 0.4)


def test_the_potential_gain_sees_what_was_never_tested():
    model = fit(*simulate(line(8) / 5, 20, lambda X: wave(X), lambda X: 0.05))
    assert (
        potential_gain(model, bounds=cube(1)) > 0.15 > potential_gain(model, choices=model.data.X)
    )
    assert potential_gain(fitted(3), bounds=cube(2)) == math.inf


def test_a_confirming_round_goes_to_the_leaders_alone():
    X, Y = simulate(line(9), 4, lambda X: 3 * (X[:, 0] - 0.5).abs(), lambda X: 0.2)
    model = fit(X, Y)
    batch = gen_replicated_batch(model, ReplicationAllocator(30), bounds=cube(1), confirm=True)
    assert (
        sorted(batch.X.flatten().tolist()) == [0, 1] and batch.n.sum() == 30 and batch.n.min() >= 10
    )


def test_the_chance_of_being_best_has_heavy_tails_unless_the_model_is_taken_as_it_stands():
    X, Y = simulate(line(2), 8, lambda X: 0.9 * X[:, 0], lambda X: 0.0)
    for robust, tail in ((True, lambda z: t.sf(z, 6)), (False, norm.sf)):
        model = fit(X, Y, noise_fn=lambda X: 1.0, robust=robust, family="normal")
        posterior, contrast = model.posterior(line(2)).distribution, tensor([-1, 1])
        z = contrast @ posterior.mean / (contrast @ posterior.covariance_matrix @ contrast).sqrt()
        assert ranking(model).p_best[1] == pytest.approx(tail(z.item()), abs=0.008)
    assert t.sf(z.item(), 6) - norm.sf(z.item()) > 0.02


def test_on_a_range_the_potential_gain_keeps_falling_as_runs_gather_at_the_peak():
    X = torch.cat([uniform(60, 2), 0.4 + 0.4 * uniform(100, 2, seed=9)])
    model = fit(*simulate(X, 4, lambda X: 0.4 * bowl(X), lambda X: 0.1))
    # As a list, the same conditions are told apart by their own effects, which may not be nil.
    assert potential_gain(model, bounds=cube(2)) < 0.02 < potential_gain(model, choices=X)
