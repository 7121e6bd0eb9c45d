import math
from functools import cache

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from bts_red import ReplicationAllocator, gen_replicated_batch
from tests.helpers import cube, fit, line, simulate, tensor

model = cache(lambda: fit(*simulate(line(8))))


def allocate(needs, previous=None, budget=50, **options):
    """With R² = 1 and σ²(x) = 100 x, the point k / 100 asks for k replicates."""
    allocator = ReplicationAllocator(budget, effective_noise=1.0, **options)
    X = tensor(needs)[:, None] / 100
    return allocator.allocate(X, model(), noise=lambda X: 100 * X[..., 0], previous=previous)


@pytest.mark.parametrize(("budget", "share"), [(16, 1 / 3), (100, 1 / 9)])
def test_the_papers_effective_noise(budget, share):
    allocator = ReplicationAllocator(budget, effective_noise="paper", kappa=1)
    known = allocator.allocate(line(4), model(), noise=lambda X: 2 * X[..., 0])
    assert known.effective_noise == pytest.approx(2 * share)
    unknown = allocator.allocate(line(4), model())
    assert unknown.effective_noise == pytest.approx(model().data.var.max() * share)


def test_the_papers_carry_over_of_43_and_7_and_5():
    first = allocate([20, 23, 12, 30])
    assert (first.n.tolist(), first.carry_n) == ([20, 23, 7], 5)
    second = allocate([45, 9], previous=first)
    assert (second.n.tolist(), second.X[0].item(), second.round) == ([5, 45], 0.12, 2)
    assert second.carry_X is None


def test_a_repeated_pick_appears_once_and_pays_one_setup():
    assert allocate([10, 20, 10], setup_cost=5).n.tolist() == [20, 20]


def test_too_few_points_share_the_budget_in_proportion():
    assert allocate([2, 8]).n.tolist() == [10, 40]


def test_the_cap_is_half_the_budget_in_the_first_half_of_the_rounds():
    batch, largest = None, []
    for _ in range(4):
        batch = allocate([50, 60], previous=batch, num_rounds=4)
        largest.append(batch.n.max().item())
    assert largest == [25, 25, 50, 50]


def test_the_cap_does_not_apply_to_mean_variance():
    allocator = ReplicationAllocator(50, effective_noise=1e-9, num_rounds=4)
    for omega, largest in ((1.0, 25), (0.5, 50)):
        assert (
            gen_replicated_batch(model(), allocator, bounds=cube(1), omega=omega).n.max() == largest
        )


def test_auto_replicates_less_while_the_mean_is_uncertain_and_then_follows_the_paper():
    def effective(data, rule):
        known = fit(*data, noise_fn=lambda X: 0.1)
        allocator = ReplicationAllocator(50, effective_noise=rule)
        return allocator.allocate(line(9), known).effective_noise

    sparse, dense = simulate(line(3)), simulate(line(30), 200)
    assert effective(sparse, "auto") > 5 * effective(sparse, "paper")
    assert effective(dense, "auto") == effective(dense, "paper")


@given(
    budget=st.integers(1, 80),
    n_min=st.integers(1, 6),
    extra=st.none() | st.integers(0, 20),
    setup_cost=st.sampled_from([0, 0, 1, 2.5, 5]),
    max_conditions=st.none() | st.integers(1, 6),
    effective_noise=st.sampled_from(["auto", "paper", 0.001, 0.05]),
    size=st.sampled_from([None, 1, 2, 30]),
)
def test_batches_keep_every_limit_and_spend_what_they_may(budget, n_min, extra, size, **options):
    setup_cost, most = options["setup_cost"], options["max_conditions"] or math.inf
    assume(budget >= n_min + setup_cost)
    n_max = None if extra is None else n_min + extra
    allocator = ReplicationAllocator(budget, n_min=n_min, n_max=n_max, **options)
    domain, batch = {"choices": line(size)} if size else {"bounds": cube(1)}, None
    for _ in range(2):
        batch = gen_replicated_batch(model(), allocator, previous=batch, seed=0, **domain)
        left = budget - batch.n.sum().item() - setup_cost * len(batch.n)
        assert batch.n.dtype == torch.int64 and len(batch.X.unique(dim=0)) == len(batch.n) <= most
        assert left >= 0 and n_min <= batch.n.min() and batch.n.max() <= (n_max or budget)
        if left >= 1:
            assert (batch.n == n_max).all()
            assert left < n_min + setup_cost or len(batch.n) in (most, size)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 3, "n_min": 4}, r"`budget`.*`n_min` \(4\).*got 3"),
        ({"budget": 10.5}, "`budget` must be an integer.*10.5"),
        ({"budget": 10**9}, "`budget`.*100,000"),
        ({"budget": 9, "n_min": 3, "n_max": 2}, "`n_max`.*at least 3, got 2"),
        ({"budget": 9, "effective_noise": "best"}, "`effective_noise`.*'best'"),
        ({"budget": 9, "effective_noise": 0}, "`effective_noise`.*got 0"),
        ({"budget": 9, "kappa": math.nan}, "`kappa`.*nan"),
        ({"budget": 9, "setup_cost": -1}, "`setup_cost`.*-1"),
    ],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        ReplicationAllocator(**options)
