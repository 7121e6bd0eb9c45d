import math

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bts_red import Campaign
from tests.campaign.campaigns import make, measure, play, truth


@pytest.fixture
def campaign(tmp_path):
    return play(make(path=tmp_path / "c.db"), 2)


def test_a_range_and_the_budget_change_and_the_file_keeps_when(campaign, tmp_path):
    other, before = Campaign.open(tmp_path / "c.db"), campaign.export()
    campaign.amend(factors={"x": {"low": 40, "high": 90}}, budget=20)
    campaign.amend(budget=20)
    assert_frame_equal(other.export(), before)
    batch = other.ask()
    assert batch["n"].sum() == 20 and batch["x"].between(40, 90).all()
    assert other.changes()[["round", "subject"]].to_numpy().tolist() == [
        [2, "budget"],
        [2, "factors.x"],
    ]


def test_a_retired_category_keeps_its_results_and_is_no_longer_proposed(campaign):
    sheet = campaign.ask(run_sheet=True)
    campaign.amend(factors={"kind": {"categories": ["d", "a"]}})
    assert "b" in set(sheet["kind"]) and campaign.tell(measure(sheet))["added"] == 12
    assert set(campaign.ask()["kind"]) <= {"a", "d"} and campaign.recommend()["kind"][0] == "a"
    campaign.amend(factors={"kind": {"categories": ["b"]}})
    assert campaign.recommend()["kind"][0] == "b" and set(campaign.ask()["kind"]) == {"b"}


def test_a_new_factor_and_a_new_limit_take_a_sheet_from_before_them(campaign):
    sheet = campaign.ask(run_sheet=True)
    campaign.amend(factors={"light": {"low": 1, "high": 9, "past": 3}}, limits={"cost": {"max": 5}})
    assert campaign.tell(measure(sheet))["added"] == 12 and set(campaign.export()["light"]) == {3}
    with pytest.warns(UserWarning, match="no result for 'cost'"):
        assert math.isnan(campaign.recommend()["p_feasible"][0])
    sheet = campaign.ask(run_sheet=True)
    assert list(sheet) == ["id", "x", "kind", "light", "y", "cost"] and sheet["light"].nunique() > 1
    campaign.tell(measure(sheet).assign(cost=sheet["light"]))
    campaign.amend(limits={"cost": None})
    assert campaign.export()["cost"].count() == 12 and "p_feasible" not in campaign.recommend()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factors": {"light": {"low": 0, "high": 1}}}, "'light' needs `past`"),
        ({"factors": {"kind": {"low": 0, "high": 1}}}, "Stored runs have kind = "),
        ({"factors": {"kind": {"levels": ["a", "b"]}}}, "Stored runs have kind = c"),
        ({"factors": {"x": None}}, "'x' cannot be removed"),
        ({"factors": {"x": {"past": 3}}}, "`x.past` cannot change"),
        ({"response": "z"}, "No stored result has 'z'"),
        ({"constraints": [{"weights": {"x": 1}, "min": 60}]}, "infeasible"),
        ({"budgett": 3}, "Unknown option 'budgett'"),
    ],
)
def test_a_change_that_would_misread_results_is_refused(campaign, tmp_path, changes, message):
    before = (tmp_path / "c.db").read_bytes()
    with pytest.raises(ValueError, match=message):
        campaign.amend(**changes)
    assert (tmp_path / "c.db").read_bytes() == before


def test_candidates_can_be_replaced_in_any_order_of_columns():
    campaign = play(
        Campaign(
            candidates=pd.DataFrame({"x": [1.5, 30], "kind": ["a", "b"]}), response="y", budget=6
        ),
        1,
    )
    campaign.amend(candidates=pd.DataFrame({"kind": ["a", "b"], "x": [30, 1.5]}))
    assert set(campaign.ask()[["x", "kind"]].itertuples(index=False)) <= {(30, "a"), (1.5, "b")}


def test_an_excluded_result_does_not_count_until_it_is_taken_back():
    campaign = make({"x": {"levels": [1, 2]}})
    frame = pd.DataFrame({"id": list("abcd"), "x": [1, 1, 2, 2], "y": [5, 5.2, 9, 4]})
    campaign.tell(frame)
    before = campaign.ranking()
    assert campaign.exclude("c", reason="spilled") == 1 and campaign.tell(frame)["unchanged"] == 4
    assert campaign.ranking()["n"].sum() == 3
    assert campaign.export().loc[2, ["status", "reason", "y"]].tolist() == [
        "excluded",
        "spilled",
        9,
    ]
    campaign.exclude(["c"], undo=True)
    assert_frame_equal(campaign.ranking(), before)
    assert campaign.changes()["action"].tolist() == ["exclude", "include"]
    for ids, options, message in (
        (["a", "e"], {"reason": "x"}, "`ids` has 'e'"),
        (["a"], {}, "`reason`"),
    ):
        with pytest.raises(ValueError, match=message):
            campaign.exclude(ids, **options)
    assert campaign.status()["done"].sum() == 4


def test_an_export_moves_whole(tmp_path):
    old = make(path=tmp_path / "old.db", block_size=6)
    first = measure(old.ask(run_sheet=True)).assign(comment="=fine", status="seen")
    old.tell(first.assign(y=first["y"].mask(first.index == 0)))
    old.tell(first[1:2].assign(y=5.0), correct=True)
    old.exclude(first["id"][2], reason="spilled")
    old.tell(pd.DataFrame({"x": [3], "kind": "a", "y": 1.0, "s": 0.2}), sd="s", count=4)
    open_sheet, new = old.ask(run_sheet=True), make(path=tmp_path / "new.db", block_size=6)
    assert new.tell(old.export()) == {"added": 14, "failed": 1, "corrected": 0, "unchanged": 0}
    assert new.tell(old.export())["added"] == 0
    assert {"comment", "status (told)"} <= set(old.export())
    assert_frame_equal(new.export(), old.export())
    assert_frame_equal(new.recommend(), old.recommend())
    assert new.tell(measure(open_sheet))["added"] == 12 and new.ask(run_sheet=True)["id"][
        0
    ].startswith("R3-")


def test_another_campaigns_sheet_is_refused(tmp_path):
    twins = [make(path=tmp_path / name) for name in "ab"]
    for ours, theirs in (twins, (make(seed=1), make(seed=2))):
        ours.ask()
        with pytest.raises(ValueError, match="another campaign"):
            ours.tell(measure(theirs.ask(run_sheet=True)))
        assert ours.pending()["n"].sum() == 12


def test_rows_that_differ_from_the_plan_are_named(caplog):
    campaign = make()
    sheet = campaign.ask(run_sheet=True)
    sheet.loc[3, "x"] = 12.5
    campaign.tell(measure(sheet, truth))
    assert (
        "1 row differs from the plan" in caplog.text and "(R1-004) has x = 12.5 for" in caplog.text
    )
