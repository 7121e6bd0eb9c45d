"""A confirming round whose leaders cost more than the budget."""

import numpy as np
import pandas as pd
import pytest

from bts_red import ReplicationAllocator, gen_replicated_batch
from tests.campaign.campaigns import make
from tests.helpers import cube, fit, line, simulate


def tied(leaders, **options):
    """A campaign in which a run costs its size, and the `leaders` are nearly tied, in order."""
    sizes = [1, 2, 3, 4, 18, 19, 20]
    factors = {"size": {"categories": sizes}}
    cost = " + ".join(f"{size} * (size == {size})" for size in sizes)
    campaign = make(factors, **{"cost": cost, "budget": 10, **options})
    means = [10 - 0.1 * leaders.index(size) if size in leaders else 0 for size in sizes]
    values = np.add.outer(means, [-1, 0, 1]).ravel()
    campaign.tell(pd.DataFrame({"size": np.repeat(sizes, 3), "y": values}))
    return campaign


def test_a_budget_that_pays_for_no_leader_is_named_with_what_they_need():
    campaign = tied([18, 19])
    cause = "`confirm`.*`budget` of 10 pays for none.*needs 18.*together need 37"
    with pytest.raises(ValueError, match=cause):
        campaign.ask(confirm=True)
    assert campaign.pending().empty
    assert campaign.ask(confirm=True, budget=37)["size"].tolist() == [18, 19]


def test_leaders_that_cost_too_much_are_named_and_the_others_are_run(caplog):
    assert 4 in set(tied([18, 19, 4]).ask(confirm=True)["size"])
    assert "lacks the best condition, because the `budget` of 10" in caplog.text
    assert tied([18, 19]).ask(confirm=True, budget=18)["size"].tolist() == [18]
    assert "lacks the runner-up" in caplog.text


def test_what_controls_take_of_a_budget_is_named():
    campaign = tied([18, 19], budget=20, controls=[{"size": 4}])
    with pytest.raises(ValueError, match="`budget` of 20, of which `controls` take 4, pays"):
        campaign.ask(confirm=True)
    with pytest.raises(ValueError, match="`budget` of 4.5, of which `controls` take 4, buys no"):
        campaign.ask(budget=4.5)


def test_tensors_name_the_cause_too():
    model = fit(*simulate(line(5), f=lambda X: 10 * X[:, 0], sd=lambda X: 0.1))
    allocator = ReplicationAllocator(5, cost_fn=lambda X: 1 + 9 * X[..., 0])
    with pytest.raises(ValueError, match="`confirm`.*`budget` of 5 pays for none.*needs 10"):
        gen_replicated_batch(model, allocator, bounds=cube(1), confirm=True)
