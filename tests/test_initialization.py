import pytest
import torch

from bts_red import ReplicationAllocator, gen_initial_batch
from tests.helpers import cube, line, uniform

METHODS = ["space-filling", "uncertainty"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("domain", [{"bounds": cube(2)}, {"choices": uniform(500, 2)}])
def test_a_design_spends_the_budget_and_leaves_smaller_holes_than_chance(method, domain):
    def largest_hole(X):
        return torch.cdist(uniform(2000, 2, seed=99), X).amin(1).max()

    batch = gen_initial_batch(ReplicationAllocator(49, n_min=3), method=method, seed=0, **domain)
    assert (batch.n.sum(), len(batch.n), batch.round) == (49, 16, 0)
    chance = torch.stack([largest_hole(uniform(16, 2, seed=s)) for s in range(20)])
    assert largest_hole(batch.X) < chance.median()


@pytest.mark.parametrize("method", METHODS)
def test_a_design_keeps_constraints_and_setup_costs(method):
    options = {"bounds": cube(3), "equality_constraints": [([0, 1, 2], [1, 1, 1], 1.0)]}
    batch = gen_initial_batch(ReplicationAllocator(50, setup_cost=5), method=method, **options)
    assert (batch.X.sum(1) - 1).abs().max() < 1e-9 and batch.n.sum() + 5 * len(batch.n) == 50


@pytest.mark.parametrize("method", METHODS)
def test_few_choices_are_all_used(method):
    assert (
        gen_initial_batch(ReplicationAllocator(30), choices=line(3), method=method).n.tolist()
        == [10] * 3
    )
