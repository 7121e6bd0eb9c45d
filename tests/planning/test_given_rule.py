"""A user's own rule for the counts."""

import pytest
import torch
from torch.testing import assert_close

from bts_red import ReplicationAllocator, gen_replicated_batch
from tests.helpers import cube, fit, fitted, line, simulate, uniform


def by_side(X, noise_variance):
    return torch.where(X[:, 0] < 0.3, 3, 5)


@pytest.mark.parametrize("search", ["lookahead", "thompson"])
def test_every_condition_of_a_round_gets_the_count_of_the_rule(search):
    X, Y = simulate(uniform(40, 2), 2, sd=lambda X: 0.05)
    model = fit(X, Y, block=0)  # After one block, the lookahead also repeats some leaders.
    allocator = ReplicationAllocator(200, rule=by_side)
    batch = gen_replicated_batch(model, allocator, bounds=cube(2), search=search, seed=0)
    # A condition may be picked again, and the budget may cut the last pick short.
    assert batch.n.sum() == 200 and (batch.n % by_side(batch.X, None) != 0).sum() <= 1
    assert batch.effective_noise is None


def test_the_rule_gets_the_bounds_on_the_noise_and_its_counts_are_rounded_up_and_clipped():
    model, X, seen = fitted(dim=1), line(4), []

    def rule(X, noise_variance):
        seen.append(noise_variance)
        return [0, 2.1, 4, 99]

    allocator = ReplicationAllocator(15, rule=rule, n_min=2, n_max=6, beta_noise=2.0)
    assert allocator.allocate(X, model).n.tolist() == [2, 3, 4, 6]
    assert_close(seen[0], model.noise_variance(X, beta=2.0))


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (lambda X, U: 3, r"one count for each of 4 points, got shape \(\)"),
        (lambda X, U: X, r"one count for each of 4 points, got shape \(4, 1\)"),
        (lambda X, U: U * torch.nan, "finite counts.*got nan at"),
        (lambda X, U: 1 / X[:, 0], r"got inf at \[0.0\]"),
        (lambda X, U: 1 - 2 * X[:, 0].round(), "not negative, got -1 at"),
        (lambda X, U: None, "must return counts, got None"),
        (5, "must be callable, got 5"),
    ],
)
def test_a_bad_rule_is_refused(rule, cause):
    with pytest.raises(ValueError, match=f"`rule` .*{cause}"):
        ReplicationAllocator(10, rule=rule).allocate(line(4), fitted(dim=1))
