import math

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from bts_red import ReplicateData
from tests.helpers import tensor, uniform

rows = st.lists(
    st.tuples(st.integers(0, 3), st.integers(0, 1), st.floats(-100, 100)), min_size=2, max_size=30
)


@given(rows, st.integers(0, 30))
def test_pooling_in_two_parts_agrees_with_pandas(rows, cut):
    table = tensor(rows)
    first, second = (
        ReplicateData.from_replicates(p[:, :2], p[:, 2]) for p in table.tensor_split([cut])
    )
    data = second.merge(first)
    expected = pd.DataFrame(rows).groupby([0, 1])[2].agg(["mean", "var", "count"])
    assert data.X.tolist() == [list(key) for key in expected.index]
    assert data.n.tolist() == expected["count"].tolist()
    assert_close(data.mean, tensor(expected["mean"].tolist()))
    assert_close(data.var, tensor(expected["var"].tolist()), equal_nan=True)


def test_a_large_offset_costs_no_precision():
    data = ReplicateData.from_replicates(torch.zeros(3, 1).double(), 1e12 + tensor([1, 2, 3]))
    assert data.var.item() == 1


def test_equal_replicates_have_exactly_zero_variance():
    assert ReplicateData.from_replicates(torch.zeros(3, 1), tensor([0.1] * 3)).var.item() == 0


def test_conditions_that_differ_only_in_a_tiny_input_stay_apart():
    X = tensor([[1, 1e-19], [1, 2e-19], [1, 1e-19]])
    assert ReplicateData.from_replicates(X, tensor([1, 2, 3])).n.tolist() == [2, 1]


def test_nan_is_a_failed_replicate():
    X, Y = tensor([[0], [0], [0], [1]]), tensor([1.2, math.nan, 0.9, math.nan])
    data = ReplicateData.from_replicates(X, Y)
    assert (data.X.tolist(), data.n.tolist()) == ([[0]], [2])
    assert data.mean.item() == pytest.approx(1.05)


def test_a_summary_without_a_variance_adds_no_evidence_about_the_noise():
    data = ReplicateData.from_summary([[0.0]], [1.0], [math.nan], [5])
    assert data.n.tolist() == [5] and data.var.isnan().all()


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        ([[0], [1]], [1, math.inf], "`Y` must be finite or NaN, got inf in row 1"),
        ([[0], [math.nan]], [1, 2], r"`X` must be finite, got \[nan\] in row 1"),
        ([0, 1], [1, 2], r"`X` must have shape n x d, got \(2,\)"),
        ([[0], [1]], [[1, 2], [3, 4]], r"`Y` must have shape 2 or 2 x 1.*\(2, 2\)"),
        ([["a"]], [1], "`X` must be a numeric tensor"),
    ],
)
def test_bad_replicates_are_refused_by_name(X, Y, message):
    with pytest.raises(ValueError, match=message):
        ReplicateData.from_replicates(X, Y)


@pytest.mark.parametrize(("var", "n", "message"), [(-1, 3, "`var`.*-1"), (1, 2.5, "`n`.*2.5")])
def test_bad_summaries_are_refused_by_name(var, n, message):
    with pytest.raises(ValueError, match=message):
        ReplicateData.from_summary([[0.0]], [1.0], [var], [n])


@pytest.mark.parametrize("back", [lambda X: X, lambda X: X.double()])
def test_float32_copies_are_the_same_conditions(back):
    X, Y = uniform(8, 2), torch.arange(8.0)
    exact, copied = (ReplicateData.from_replicates(x, Y) for x in (X, back(X.float())))
    assert torch.equal(exact.merge(copied).X, exact.X)
    assert exact.merge(copied).n.tolist() == copied.merge(exact).n.tolist() == [2] * 8


def test_float64_conditions_that_float32_cannot_tell_apart_stay_apart():
    first, second = (ReplicateData.from_replicates([[2.0**24 + k]], [0.0]) for k in (0, 1))
    assert len(first.merge(second)) == 2


@pytest.mark.parametrize(("block", "message"), [([1, 2], "one integer for each"), ([0.5], "whole")])
def test_bad_blocks_are_refused_by_name(block, message):
    with pytest.raises(ValueError, match=f"`block`.*{message}"):
        ReplicateData.from_replicates([[0.0]], [1.0], block=block)
