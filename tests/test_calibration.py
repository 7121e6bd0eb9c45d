"""Seeded guards of the calibration. The benchmark has more kinds, and many more seeds."""

import numpy as np
import pytest
import torch

from benchmarks.calibration.kinds import KINDS
from benchmarks.calibration.trial import averages, fit_sample
from bts_red import recommend
from tests.helpers import fit, simulate, uniform, wave


@pytest.mark.parametrize(
    "kind",
    ["normal", "few_repeats", "categories", "skewed_noise", "lognormal", "counts", "successes"],
)
def test_intervals_hold_about_as_often_as_they_claim_and_estimates_are_unbiased(kind):
    found = averages(kind, range(30))
    assert 0.92 <= found["holds anywhere"] <= 0.985 and found["holds"] >= 0.85
    assert found["off by 4 sem"] <= 1 / 30 and abs(found["bias"]) <= 0.12


@pytest.mark.parametrize("kind", ["few_plates", "interaction"])
def test_intervals_hold_on_plates(kind):
    found = averages(kind, range(50))
    assert found["holds anywhere"] >= 0.86 and found["off by 4 sem"] <= 0.04


@pytest.mark.parametrize("gap", [1e-4, 0.02, 2.0])
def test_one_repeated_run_does_not_set_the_noise(gap):
    X, Y = simulate(uniform(60, 2), 1, sd=lambda X: 0.5, seed=7)
    alone, model = fit(X, Y), fit(torch.cat([X, X[:1]]), torch.cat([Y, Y[:1] + gap]))
    assert model.noise_variance(X).mean().sqrt() == pytest.approx(0.5, rel=0.25)
    best = recommend(model)
    assert best.sem == pytest.approx(recommend(alone).sem, rel=0.25)
    assert abs(best.mean - wave(best.X)) < 2 * best.sem


def test_scatter_alone_shows_where_the_noise_is_high():
    X, Y = simulate(uniform(300, 1), 1, sd=lambda X: 0.1 + 0.9 * X[:, 0], seed=7)
    sd = fit(X, Y).noise_variance(torch.tensor([[0.15], [0.85]])).sqrt()
    assert sd.tolist() == pytest.approx([0.235, 0.865], rel=0.25)


def test_a_cliff_widens_the_posterior_more_than_a_smooth_surface_does():
    def widening(kind):
        samples = [KINDS[kind](np.random.default_rng(seed)) for seed in range(8)]
        models = [
            [fit_sample(s, robust=r, family="normal") for r in (True, False)] for s in samples
        ]
        ratios = [
            a.posterior(a.data.X).variance / b.posterior(a.data.X).variance for a, b in models
        ]
        return torch.cat(ratios).median()

    assert widening("edge") > widening("normal") > 1.1
