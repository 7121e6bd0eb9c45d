import math

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from tests.campaign.campaigns import make, measure


@pytest.fixture
def asked():
    campaign = make()
    return campaign, measure(campaign.ask(run_sheet=True))


@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(0, 11), unique=True), max_size=4))
def test_any_order_and_any_overlap_store_the_same(parts):
    whole, pieces = make(), make()
    results = measure(whole.ask(run_sheet=True))
    pieces.ask()
    whole.tell(results)
    added = [
        pieces.tell(part)["added"] for part in (*(results.iloc[rows] for rows in parts), results)
    ]
    assert sum(added) == 12
    assert_frame_equal(whole.export(), pieces.export())


def test_a_changed_value_needs_a_request_and_the_old_one_is_kept(asked):
    campaign, results = asked
    campaign.tell(results[:1])
    changed = results.assign(y=7.0)
    with pytest.raises(ValueError, match="R1-001 was told as.*`correct`"):
        campaign.tell(changed[::-1])
    assert campaign.status()["done"].tolist() == [1]
    assert campaign.tell(changed, correct=True) == {
        "added": 11,
        "failed": 0,
        "corrected": 1,
        "unchanged": 0,
    }
    history = campaign.export().query("id == 'R1-001'")
    assert dict(zip(history["status"], history["y"])) == {"corrected": results["y"][0], "done": 7}


def test_a_failure_may_get_its_value_but_a_value_is_withdrawn_only_on_request(asked):
    campaign, results = asked
    failure = results[:1].assign(y=math.nan)
    assert [campaign.tell(part) for part in (failure, failure, results[:1])] == [
        {"added": 0, "failed": 0, "corrected": 0, "unchanged": 0} | {key: 1}
        for key in ("failed", "unchanged", "added")
    ]
    with pytest.raises(ValueError, match=r"told as y = [-\d.]+ at x = .*is now y = NA.*`correct`"):
        campaign.tell(failure)
    assert campaign.export()["y"][0] == results["y"][0]
    assert campaign.tell(failure, correct=True)["corrected"] == 1
    assert campaign.status()[["done", "failed"]].to_numpy().tolist() == [[0, 1]]


def test_a_result_is_matched_by_id_and_modelled_where_it_ran():
    campaign = make({"x": {"levels": [30.25]}}, budget=2)
    campaign.tell(campaign.ask(run_sheet=True).assign(x=30.3, y=[1, 2]))
    assert campaign.pending().empty and campaign.recommend()["x"][0] == 30.3
    assert campaign.export()["proposed x"].tolist() == [30.25] * 2


def test_rows_without_ids_answer_pending_work_or_are_added(asked):
    campaign, results = asked
    table = pd.concat(
        [results.drop(columns="id"), pd.DataFrame({"x": [70], "kind": [" B"], "y": [9]})]
    )
    assert campaign.tell(table)["added"] == 13 and campaign.pending().empty
    assert campaign.recommend()["x"][0] <= 50
    with pytest.raises(ValueError, match="told before"):
        campaign.tell(table)
    assert campaign.tell(table, repeat=True)["added"] == 13


def test_long_wide_and_summary_tables_give_one_recommendation():
    wide = pd.DataFrame({"x": [5, 25, 45], "kind": "a", "r1": [1, 5, 2], "r2": [2, 7, 2.5]})
    long = wide.melt(["x", "kind"], value_name="y")
    summary = long.groupby(["x", "kind"])["y"].agg(y="mean", s="sem", k="count").reset_index()
    campaigns = make(), make(), make()
    campaigns[0].tell(long)
    campaigns[1].tell(wide, replicates=["r1", "r2"])
    campaigns[2].tell(summary, sem="s", count="k")
    for other in campaigns[1:]:
        assert_frame_equal(other.recommend(), campaigns[0].recommend())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", math.inf, "row 5, column 'y'.*infinite"),
        ("y", "wilted", "row 5, column 'y'.*not a number"),
        ("kind", "d", "row 5, column 'kind'.*not one of"),
        ("id", "R9-001", "no replicate 'R9-001'"),
        ("id", "R1-001", "also the id of row 0"),
    ],
)
def test_one_bad_row_stores_nothing(asked, column, value, message):
    campaign, results = asked
    results = results.astype(object)
    results.loc[5, column] = value
    with pytest.raises(ValueError, match=message):
        campaign.tell(results)
    assert campaign.pending()["n"].sum() == 12
