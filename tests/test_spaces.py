"""Rules that are not linear, costs, and objectives that are not linear, with tensors."""

import math

import pytest
import torch
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from bts_red import (
    ReplicateData,
    ReplicateGP,
    ReplicationAllocator,
    gen_initial_batch,
    gen_replicated_batch,
    potential_gain,
    ranking,
    recommend,
)
from tests.helpers import cube, fit, line, simulate, tensor, uniform


def rule(function):
    return {"nonlinear_inequality_constraints": [(function, True)]}


def ball(x):
    return 0.6 - x.square().sum()


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (ball, torch.float64),
        (ball, torch.float32),
        (lambda x: 0.6 - math.fsum(v**2 for v in x.tolist()), torch.float64),
    ],
)
def test_no_run_breaks_a_rule_and_the_optimum_on_its_curve_is_reached(function, dtype):
    slopes, allocator = tensor([1, 2, 0.5]).to(dtype), ReplicationAllocator(16)
    space = {"bounds": cube(3).to(dtype), **rule(function)}
    batch, rows = gen_initial_batch(allocator, seed=0, **space), []
    for number in range(3):
        assert all(function(x) >= 0 for x in batch.X)
        rows.append(simulate(batch.X, batch.n, lambda X: X @ slopes, lambda X: 0.01, number))
        model = fit(*map(torch.cat, zip(*rows)))
        if number < 2:
            batch = gen_replicated_batch(model, allocator, previous=batch, seed=0, **space)
    assert recommend(model).X @ slopes > 0.99 * 0.6**0.5 * slopes.norm()


def test_rules_hold_beside_linear_ones_and_on_choices():
    model, allocator = (
        fit(*simulate(uniform(20, 3), 2, lambda X: X.sum(1))),
        ReplicationAllocator(9),
    )
    blend = {"equality_constraints": [(torch.arange(3), torch.ones(3).double(), 1.0)]}
    X = gen_replicated_batch(model, allocator, bounds=cube(3), seed=0, **blend, **rule(ball)).X
    assert_close(X.sum(1), torch.ones(len(X)).double())
    listed = gen_replicated_batch(model, allocator, choices=uniform(99, 3), seed=0, **rule(ball)).X
    assert torch.cat([X, listed]).square().sum(1).max() <= 0.6


def test_a_tiny_region_is_found_and_an_empty_one_is_refused():
    def first(radius):
        tiny = rule(lambda x: radius**2 - (x - 0.3).square().sum() if radius else -1 - x[0])
        return gen_initial_batch(ReplicationAllocator(10), bounds=cube(6), seed=0, **tiny).X

    assert torch.pdist(X := first(0.02)).median() > 0.005 and (X - 0.3).norm(dim=1).max() <= 0.02
    with pytest.raises(InfeasibilityError, match="too small to find"):
        first(0)
    with pytest.raises(ValueError, match="between the points of a batch"):
        gen_initial_batch(
            ReplicationAllocator(4),
            bounds=cube(2),
            nonlinear_inequality_constraints=[(ball, False)],
        )


def price(X):
    return 0.3 * 10 ** X[:, 0]


MODEL = fit(*simulate(uniform(15, 2), 2))


@settings(max_examples=15)
@given(st.floats(4, 40), st.sampled_from([0, 0.7]), st.integers(1, 3), st.integers(0, 3))
def test_a_batch_never_overspends_and_leaves_less_than_a_run(budget, setup, n_min, way):
    allocator = ReplicationAllocator(budget, setup_cost=setup, n_min=n_min, cost_fn=price)
    batch = [
        lambda: gen_initial_batch(allocator, bounds=cube(2), seed=0),
        lambda: gen_replicated_batch(MODEL, allocator, bounds=cube(2), seed=0),
        lambda: gen_replicated_batch(MODEL, allocator, bounds=cube(2), confirm=True),
        lambda: allocator.allocate(uniform(6, 2) / 2, MODEL),
    ][way]
    try:
        batch = batch()
    except ValueError as error:
        assert way == 2 and "buys no run" in str(error)
        return
    left = budget - batch.n.double() @ price(batch.X) - setup * len(batch.n)
    assert -1e-9 < left < price(batch.X).min() and batch.n.min() >= n_min


def test_of_two_ways_to_learn_the_same_the_cheap_one_is_taken():
    share = torch.zeros(2)
    for seed in range(4):
        X = uniform(30, 2, seed=seed)
        model = fit(*simulate(X, 2, lambda X: -4 * (X[:, 1] - 0.5) ** 2, lambda X: 0.3, seed))
        for side, cost_fn in enumerate((price, lambda X: price(1 - X))):
            allocator = ReplicationAllocator(40, cost_fn=cost_fn)
            batch = gen_replicated_batch(model, allocator, bounds=cube(2), seed=0)
            share[side] += batch.n.double() @ batch.X[:, 0] / batch.n.sum() / 4
    assert share[0] + 0.2 < share[1]


def responses():
    """Their ratio is highest at x = 0.5."""
    curves = (lambda X: 0.1 + 4 * X[:, 0], lambda X: 1.05 + 4 * X[:, 0] ** 2)
    return ModelList(
        *(fit(*simulate(line(21), 3, f, lambda X: 0.02, j)) for j, f in enumerate(curves))
    )


@pytest.mark.parametrize(
    ("options", "best"),
    [
        ({"objective": GenericMCObjective(lambda Y, X=None: Y[..., 0] / Y[..., 1])}, 0.5),
        ({"objective": lambda Y: (Y[..., 0] - 1.3).abs(), "maximize": False}, 0.3),
        (
            {"objective": GenericMCObjective(lambda Y, X=None: Y[..., 0] - 2.5 * X[..., 0] ** 2)},
            0.8,
        ),
        ({"objective": lambda Y, X=None: Y[..., 0] - (0 if X is None else 9 * X[..., 0])}, 0.0),
        ({"objective": lambda Y: Y[..., 0], "constraints": [lambda Y: Y.prod(-1) - 3.2]}, 0.4),
        (
            {"objective": lambda Y: Y[..., 0], "constraints": [lambda Y, X: X[..., 0] ** 2 - 0.37]},
            0.6,
        ),
        ({"objective": lambda Y: (Y[..., 0] - 2).sqrt() - Y[..., 1] / 5}, 0.95),
    ],
)
def test_any_function_of_the_means_and_the_inputs_is_sought(options, best):
    model = responses()
    assert recommend(model, **options).X.item() == pytest.approx(best, abs=0.06)
    batch = gen_replicated_batch(model, ReplicationAllocator(20), bounds=cube(1), seed=0, **options)
    assert batch.X.repeat_interleave(batch.n, 0).median().item() == pytest.approx(best, abs=0.1)


def test_a_ratios_interval_and_chances_are_those_of_botorchs_draws():
    model = responses()
    found = ranking(model, objective=lambda Y: Y[..., 0] / Y[..., 1], interval=0.9)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        draws = model.posterior(found.X).rsample(torch.Size([8000]))
    ratio = draws[..., 0] / draws[..., 1]
    ours = torch.stack([found.objective_low, found.objective, found.objective_high])
    assert_close(ours, ratio.quantile(tensor([0.05, 0.5, 0.95]), dim=0), atol=3e-3, rtol=0)
    assert_close(
        found.p_best, ratio.argmax(1).bincount(minlength=21).double() / 8000, atol=0.03, rtol=0
    )


@pytest.mark.parametrize("make", [fit, lambda X, Y: SingleTaskGP(X, Y[:, None])])
def test_a_model_list_can_be_asked_after_conditioning(make):
    X, Y = simulate(line(6), 2, lambda X: X[:, 0], lambda X: 0.05)
    model = ModelListGP(make(X, Y), make(X, -Y))
    model.posterior(X)
    new = tensor([[1.1]])
    later = model.condition_on_observations([new, new], tensor([[1.5, -1.5]]))
    assert recommend(later, objective=lambda Y: Y[..., 0]).X.item() == 1.1


def test_lengthscales_are_in_the_units_of_the_inputs():
    X, Y = simulate(uniform(20, 2))
    small, large = (
        ReplicateGP(ReplicateData.from_replicates(k * X, Y), bounds=k * cube(2)).fit()
        for k in (1, 1000)
    )
    assert_close(
        large.covar_module.lengthscale, 1000 * small.covar_module.lengthscale, rtol=1e-3, atol=0
    )


def test_the_gain_is_measured_from_the_best_result_that_keeps_the_rules():
    X = tensor([[0], [0.1], [0.2], [0.8], [0.9], [1]])
    model = fit(*simulate(X, f=lambda X: 10 * X[:, 0], sd=lambda X: 0.05))
    rule = {"nonlinear_inequality_constraints": [(lambda x: 0.25 - x[..., 0] ** 2, True)]}
    assert 2.5 < potential_gain(model, bounds=cube(1), **rule) < 5
    assert recommend(model, constraints=[lambda Y, X: X[..., 0] ** 2 - 0.25]).X == 0.2
