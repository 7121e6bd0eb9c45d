import pytest
import torch
from torch.testing import assert_close

from bts_red import ReplicateData, ReplicateGP
from tests.helpers import fit, line, simulate, uniform


@pytest.mark.parametrize("odd", [0.1, 10.0])
@pytest.mark.parametrize(
    "X", [line(21), torch.eye(21, dtype=torch.float64)], ids=["levels", "categories"]
)
def test_many_replicates_give_their_own_variance(X, odd):
    sd = torch.ones(21).index_fill(0, torch.tensor(9), odd).repeat_interleave(2000)
    model = fit(*simulate(X, 2000, sd=lambda X: sd))
    assert_close(model.noise_variance(model.data.X), model.data.var, rtol=0.05, atol=0)


def test_pairs_give_an_unbiased_level():
    models = [
        fit(*simulate(uniform(150, 2, seed=s), 2, sd=lambda X: 0.5, seed=s + 50)) for s in range(6)
    ]
    ratios = [m.noise_variance(m.data.X).mean() / m.data.var.mean() for m in models]
    assert sum(ratios) / 6 == pytest.approx(1, abs=0.1)  # their logs would give 0.28


def test_a_run_of_equal_scores_is_not_taken_as_exact():
    data = ReplicateData.from_summary(
        line(8), [0, 0.2, 0.4, 0.6, 0.8, 1, 1, 1], [0, 0.2, 0.3, 0.3, 0.2, 0, 0, 0], [5] * 8
    )
    X = line(8).repeat_interleave(5, 0)
    Y = (torch.arange(40) % 5 < (5 * data.mean).round().repeat_interleave(5)).double()
    assert (
        ReplicateGP(ReplicateData.from_replicates(X, Y)).fit().noise_variance(line(8)).min() > 0.01
    )
