import math

import pytest
import torch

from bts_red import ReplicationAllocator, gen_replicated_batch, recommend
from tests.helpers import bowl, cube, fit, line, search, simulate, tensor, uniform


@pytest.mark.parametrize("seed", range(3))
def test_few_later_runs_fail_and_the_search_ends_at_the_edge(seed):
    model, _, Y = search(
        lambda X, Y, number: Y.masked_fill(X[:, 0] > 0.5, math.nan), rounds=7, seed=seed
    )
    best = recommend(model).X
    assert Y[60:].isnan().double().mean() <= 0.25 and 0.42 < best[0] <= 0.5 and bowl(best) > -0.4
    safe, doomed = model.failure_probability(tensor([[0.2, 0.6], [0.8, 0.6]]))
    assert safe < 0.1 and doomed > 0.8


def test_failures_at_random_push_the_search_nowhere():
    X, Y = simulate(uniform(40, 2), 3, bowl)
    lost = uniform(120, seed=5) < 0.3
    with_failures, without = fit(X, Y.masked_fill(lost, math.nan)), fit(X[~lost], Y[~lost])
    first, second = (
        gen_replicated_batch(model, ReplicationAllocator(20), bounds=cube(2), seed=0)
        for model in (with_failures, without)
    )
    assert torch.equal(first.X, second.X)
    assert with_failures.failure_probability(X[:1]).item() == pytest.approx(lost.double().mean())


def test_a_category_that_always_fails_is_given_up():
    X, Y = simulate(torch.eye(8, dtype=torch.float64), 8, lambda X: 0 * X[:, 0], lambda X: 1)
    model = fit(X, Y.masked_fill(X[:, 3] == 1, math.nan))
    batch = gen_replicated_batch(
        model, ReplicationAllocator(40), choices=torch.eye(8).double(), seed=0
    )
    assert batch.n[batch.X[:, 3] == 1].sum() <= 2


def test_a_condition_that_mostly_fails_is_not_recommended_without_a_word():
    X, Y = simulate(line(5), 10, lambda X: 5 * X[:, 0], lambda X: 0.1)
    Y[-8:] = math.nan
    with pytest.warns(UserWarning, match="of runs fail"):
        assert recommend(fit(X, Y)).X.item() == 1
