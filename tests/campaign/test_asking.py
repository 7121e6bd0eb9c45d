import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bts_red import Campaign
from tests.campaign.campaigns import make, measure, play, truth


@pytest.mark.parametrize("sign", [1, -1])
def test_a_campaign_finds_the_best_condition(sign):
    best = play(
        make(maximize=sign > 0, budget=20), 4, lambda frame: sign * truth(frame)
    ).recommend()
    assert list(best) == ["x", "kind", "mean", "sem", "noise_var"]
    assert (
        best["kind"][0] == "b" and abs(best["x"][0] - 30) < 5 and abs(best["mean"][0] - sign) < 0.1
    )


def test_a_run_sheet_is_the_batch_in_random_order():
    sheet, batch = make(budget=30).ask(run_sheet=True), make(budget=30).ask()
    assert sheet["id"].is_unique and sheet["y"].isna().all()
    assert_frame_equal(sheet.groupby(["x", "kind"]).size().reset_index(name="n"), batch)
    assert (sheet["x"].diff() != 0).sum() > len(batch)


def test_a_second_ask_adds_to_pending_work_unless_that_is_discarded():
    campaign = play(make(), 1)
    first, second = campaign.ask(run_sheet=True), campaign.ask(run_sheet=True)
    assert campaign.pending()["n"].sum() == 24 and set(first["x"]) != set(second["x"])
    campaign.ask(discard_pending=True)
    assert campaign.status()["pending"].tolist() == [0, 0, 0, 12]
    assert campaign.tell(measure(first))["added"] == 12


@pytest.mark.parametrize("high", [10, 100])  # few enough to list, and too many
def test_constraints_hold_after_rounding(high):
    factors = {name: {"low": 0, "high": high, "integer": True} for name in "abc"}
    campaign = make(
        factors, constraints=[{"weights": dict.fromkeys("abc", 1), "max": 10}], budget=20
    )
    play(campaign, 4, lambda frame: -((frame[list("abc")] - [3.51, 3.51, 2.51]) ** 2).sum(axis=1))
    tested = campaign.export()[list("abc")]
    assert (tested.dtypes == np.int64).all() and tested.sum(axis=1).max() <= 10
    assert campaign.recommend()["mean"][0] > -3


def test_a_mixture_adds_up_with_a_stepped_part():
    factors = {
        "a": {"low": 0, "high": 1, "step": 0.1},
        "b": {"low": 0, "high": 1},
        "c": {"low": 0, "high": 1},
    }
    campaign = make(factors, constraints=[{"weights": dict.fromkeys("abc", 1), "equals": 1}])
    tested = play(campaign, 2, lambda frame: frame["a"] * frame["b"]).export()
    assert np.allclose(tested[list("abc")].sum(axis=1), 1) and set(tested["a"]) <= {
        i / 10 for i in range(11)
    }


def test_a_tiny_log_scaled_factor_keeps_its_digits():
    campaign = make({"k": {"low": 1e-19, "high": 1e-14, "log": True}})
    play(campaign, 3, lambda frame: -((np.log10(frame["k"]) + 17) ** 2))
    assert 3e-18 < campaign.recommend()["k"][0] < 3e-17


def test_a_huge_product_of_levels_is_searched():
    factors = {name: {"levels": [i * i for i in range(20)]} for name in "abcdefghij"}
    campaign = play(make(factors, budget=40), 3, lambda frame: frame[list(factors)].sum(axis=1))
    assert set(campaign.export()[list(factors)].to_numpy().ravel()) <= {i * i for i in range(20)}
    assert campaign.recommend()["mean"][0] > 0.8 * 3610


def test_only_candidates_are_proposed():
    candidates = pd.DataFrame({"x": [1.5, 20.25, 31.0, 44.0], "kind": ["a", "b", "b", "c"]})
    campaign = play(Campaign(candidates=candidates, response="y", budget=12), 2)
    assert len(campaign.export().merge(candidates)) == 24 and campaign.recommend()["x"][0] == 31


def test_a_weighted_sum_is_optimized_and_its_columns_are_kept():
    campaign = make({"x": {"levels": [1, 2]}}, response={"area": 0.8, "burn": -0.2})
    campaign.tell(
        pd.DataFrame({"x": [1, 1, 2, 2], "area": [10, 10.1, 11, 11.1], "burn": [0, 0, 20, 20]})
    )
    assert campaign.recommend().iloc[0, :2].tolist() == pytest.approx([1, 8.04], abs=0.05)
    assert campaign.export()["burn"].tolist() == [0, 0, 20, 20]


def test_factors_may_share_our_column_names():
    campaign = make({name: {"low": 0, "high": 1} for name in ("n", "mean", "id")})
    assert list(play(campaign, 1, lambda frame: frame["n"]).ask()) == ["n", "mean", "id", "n_"]
    assert list(campaign.recommend())[3:] == ["mean_", "sem", "noise_var"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": {"x": {"low": 2, "high": 1}}}, "`x.high`.*got 1"),
        ({"factors": {"x": {"low": 0, "high": 1, "log": True}}}, "'x' must be positive"),
        ({"factors": {"x": {"low": 0, "hi": 1}}}, "'x' must have `low` and `high`"),
        ({"factors": {"x": {"categories": ["a", "a "]}}}, "distinct"),
        ({"response": "x"}, "distinct names"),
        ({"constraints": [{"weights": {"x": 1}, "min": 60}]}, "infeasible"),
        ({"constraints": [{"weights": {"kind": 1}, "min": 0}]}, "`constraints` must each have"),
        ({"budgett": 3}, "Unknown option 'budgett'"),
        ({"device": "tpu9"}, "`device`.*tpu9"),
    ],
)
def test_bad_settings_are_refused_before_a_file_is_made(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        make(path=tmp_path / "c.db", **options)
    assert not list(tmp_path.iterdir())
