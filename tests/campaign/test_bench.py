"""Results as the bench records them."""

import shutil
import sqlite3

import numpy as np
import pandas as pd
import pytest

from bts_red import Campaign
from bts_red.campaign.campaign import study_of
from tests.campaign.campaigns import make, measure, play
from tests.helpers import SAMPLES

LINE = {"x": {"low": 0, "high": 100}}
LIMIT = {"limits": {"cost": {"max": 20}}}


def test_a_failed_objective_is_a_failure_whatever_else_was_recorded():
    dose, rng = np.arange(0, 101, 10).repeat(3), np.random.default_rng(0)
    growth = np.where(dose < 60, rng.normal(dose / 10, 0.2), np.nan)
    campaign = make(LINE, budget=20, **LIMIT)
    counts = campaign.tell(pd.DataFrame({"x": dose, "y": growth, "cost": dose / 10}))
    assert (counts["failed"], campaign.recommend()["x"][0]) == (15, 50)
    assert (campaign.ask(run_sheet=True)["x"] >= 60).mean() < 0.2
    assert len(study_of(campaign).results("cost")) == 33


def test_a_winner_has_results_of_its_own():
    campaign = make(LINE, **LIMIT)
    campaign.tell(pd.DataFrame({"x": [0, 10, 20, 30], "y": [0, 1, 2, 3], "cost": 1}))
    campaign.tell(pd.DataFrame({"x": [38], "cost": [1]}))
    assert campaign.recommend()["x"][0] == 30 and campaign.status()["failed"].sum() == 0


def test_a_run_of_format_2_that_has_only_a_limited_response_has_failed(tmp_path):
    path = shutil.copy(SAMPLES / "campaign-v2.db", tmp_path)
    before = Campaign.open(path).status()["failed"].sum()
    with sqlite3.connect(path) as file:
        file.execute(
            "UPDATE replicates SET response = '[null, 1]' WHERE rowid = "
            "(SELECT min(rowid) FROM replicates WHERE status = 'done')"
        )
    file.close()
    campaign = Campaign.open(path)
    assert campaign.status()["failed"].sum() == before + 1
    campaign.amend(budget=40)
    assert Campaign.open(path).status()["failed"].sum() == before + 1


def test_after_an_amendment_a_renamed_column_is_still_refused_and_a_blank_still_waits(caplog):
    campaign = play(make(), 1)
    campaign.amend(**LIMIT)
    sheet = measure(campaign.ask(run_sheet=True)).assign(cost=5.0)
    with pytest.raises(ValueError, match=r"no column 'y', but it has 'y \(cm2\)'"):
        campaign.tell(sheet.rename(columns={"y": "y (cm2)"}))
    campaign.tell(sheet.assign(y=""))
    assert campaign.pending(run_sheet=True)["cost"].tolist() == [5] * 12
    assert len(study_of(campaign).results("cost")) == 12
    assert campaign.tell(sheet.drop(columns=["id", "cost"]))["added"] == 12
    assert campaign.status()["done"].tolist() == [12, 12] and "no column 'cost'" in caplog.text


def test_an_added_factor_is_refused_if_renamed_and_named_if_assumed(caplog):
    campaign = play(make(LINE), 1, lambda frame: frame["x"])
    campaign.amend(factors={"light": {"low": 100, "high": 400, "past": 200}})
    with pytest.raises(ValueError, match=r"no column 'light', but it has 'light \(umol\)'"):
        campaign.tell(pd.DataFrame({"x": 1, "light (umol)": [400, 100], "y": 2}))
    campaign.tell(pd.DataFrame({"x": [1, 2], "y": 2}))
    assert "2 results went in with light = 200" in caplog.text


def day(varieties, shift, **columns):
    rows = [(v, p) for v in varieties for p in (1, 2) for _ in range(2)]
    frame = pd.DataFrame(rows, columns=["v", "plate"])
    noise = np.random.default_rng(shift).normal(0, 0.2, len(frame))
    return frame.assign(y=frame["v"].map({"a": 12, "b": 10, "c": 9}) + shift + noise, **columns)


def test_each_days_plates_stay_apart_unless_a_round_column_joins_them(caplog):
    apart, joined, named = (make({"v": {"categories": list("abc")}}, block="plate") for _ in "123")
    for campaign, columns in ((apart, {}), (joined, {"round": 0}), (named, {"round": 4})):
        campaign.tell(day("ab", 0))
        campaign.tell(day("bc", 5, **columns))
    rounds = [each.status()["round"].tolist() for each in (apart, joined, named)]
    assert rounds == [[0, 1], [0], [0, 4]] and caplog.text.count("kept apart") == 1
    assert apart.recommend()["v"][0] == "a" and named.ask(run_sheet=True)["id"][0] == "R5-001"


def test_a_growing_table_with_ids_keeps_its_plates_and_a_missing_block_is_named(caplog):
    campaign, frame = make({"v": {"categories": list("abc")}}, block="plate"), day("abc", 0)
    for rows in (8, 12):
        campaign.tell(frame.assign(id=[f"n{k}" for k in range(12)])[:rows])
    assert campaign.status()["done"].tolist() == [12] and not caplog.text
    campaign.tell(day("a", 1).drop(columns="plate"))
    assert "gives no 'plate' for 4 results" in caplog.text


def test_values_past_a_limit_are_stored_exported_and_moved_as_such(tmp_path, caplog):
    frame = pd.DataFrame({"x": [10, 20, 30, 40], "y": [2.9, "> 3,5", "ND", "≤0.1"]})
    plain, campaign = make(LINE), make(LINE, path=tmp_path / "c.db", read_as={"nd": "<0.05"})
    assert plain.tell(frame)["failed"] == 1 and "--read-as" in caplog.text
    campaign.tell(frame.assign(id=list("abcd")))
    export, other = Campaign.open(tmp_path / "c.db").export(), make(LINE)
    other.tell(export)
    assert other.export()["y"].tolist() == export["y"].tolist() == [2.9, ">3.5", "<0.05", "<0.1"]
    with pytest.raises(ValueError, match=r"told as y = >3\.5 .* now y = 3\.5"):
        campaign.tell(pd.DataFrame({"id": ["b"], "y": [3.5]}))
    assert "2 values known only to lie below" in " ".join(campaign.notes())


@pytest.mark.parametrize(
    "words", [("TRUE", "False"), ("pass", "fail"), ("Yes", "no"), (True, False)]
)
def test_yes_and_no_are_one_and_zero_but_not_among_measurements(words):
    campaign = make(LINE)
    campaign.tell(pd.DataFrame({"x": [1, 2], "y": words}))
    assert campaign.export()["y"].tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"row 1, column 'y'.*among measurements"):
        campaign.tell(pd.DataFrame({"x": 3, "y": [7.5, words[1]]}))
    campaign.tell(pd.DataFrame({"x": [3], "y": [7.5]}))
    with pytest.raises(ValueError, match="among measurements"):
        campaign.tell(pd.DataFrame({"x": [4], "y": words[1:]}))


def test_a_function_may_return_counts_covariates_and_limits():
    def sow(parameters, seed):
        rng = np.random.default_rng(seed)
        sown, age = rng.integers(10, 40), rng.normal()
        odds = np.exp(2 - ((parameters["x"] - 70) / 25) ** 2 - age)
        up = rng.binomial(sown, odds / (1 + odds))
        return {"y": up or "<1", "sown": sown, "age": age}

    campaign = make(LINE, budget=24, out_of="sown", covariates=["age"])
    best = campaign.run(sow, rounds=2, progress=False)
    assert abs(best["x"][0] - 70) < 12 and best["mean"][0] == pytest.approx(0.87, abs=0.07)
    assert list(campaign.ask(run_sheet=True)) == ["id", "x", "sown", "age", "y"]
    assert "for each unit of age" in " ".join(campaign.notes())


def test_a_covariate_may_be_told_before_its_result_or_named_afterwards():
    campaign, later = make(LINE, covariates="start"), make(LINE)
    sheet = campaign.ask(run_sheet=True).assign(start=np.arange(12) % 5)
    assert not any(campaign.tell(sheet.assign(y="")).values())
    sheet["y"] = sheet["x"] / 50 + 3 * sheet["start"] + np.sin(np.arange(12)) / 20
    campaign.tell(sheet[["id", "y"]])
    later.tell(sheet.drop(columns="id"))
    later.amend(covariates=["start"])
    for each in (campaign, later):
        assert each.recommend()["x"][0] > 85 and "y changes by +3" in " ".join(each.notes())
    with pytest.raises(ValueError, match="`correct`"):
        campaign.tell(sheet.assign(start=9))


@pytest.mark.parametrize("factor", [10, 100])
def test_a_slip_in_a_covariate_is_named_and_moves_neither_its_slope_nor_its_average(factor):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": np.arange(60) % 11 * 10, "start": rng.normal(50, 5, 60).round()})
    rows["y"] = rng.normal(0.3 * rows["start"] - (rows["x"] / 40 - 1.5) ** 2, 0.5)
    clean, slipped = make(LINE, covariates="start"), make(LINE, covariates="start")
    clean.tell(rows)
    rows.loc[7, "start"] *= factor
    slipped.tell(rows)
    assert slipped.recommend()["mean"][0] == pytest.approx(clean.recommend()["mean"][0], abs=0.2)
    assert slipped.recommend()["noise_var"][0] < 0.5
    assert f"start = {rows['start'][7]:.0f}." in " ".join(slipped.notes())
    assert "slip" not in " ".join(clean.notes())


def test_a_wild_value_is_set_beside_what_its_own_plate_gives():
    rng, plate = np.random.default_rng(0), np.arange(120) % 4
    rows = pd.DataFrame({"x": np.arange(120) % 5 * 25, "plate": plate})
    rows["y"] = rng.normal(14 + 4 * plate + rows["x"] / 75, 0.2) - 6 * (rows.index == 3)
    (campaign := make(LINE, block="plate")).tell(rows)
    assert campaign.wild_values()["expected"].tolist() == pytest.approx([27], abs=0.3)


@pytest.mark.parametrize(("omega", "x"), [(1.0, (20, 80)), (0.3, (20,))])
def test_a_target_is_hit_and_omega_picks_the_quiet_way_to_it(omega, x):
    def assay(parameters, seed):
        mean = 94 - (parameters["x"] - 50) ** 2 / 100
        return np.random.default_rng(seed).normal(mean, 0.3 + parameters["x"] / 40)

    campaign = make(LINE, budget=24, target=85, omega=omega)
    best = campaign.run(assay, rounds=3, progress=False)
    assert min(abs(best["x"][0] - each) for each in x) < 1.5
    assert "the target of 85, and within" in " ".join(campaign.notes())
    campaign.amend(target=99)
    assert abs(campaign.recommend(omega=1)["x"][0] - 50) < 15
    assert "does not reach the target" in " ".join(campaign.notes())


def test_a_target_can_be_one_of_several_objectives():
    campaign = Campaign(LINE, objectives={"pH": 6, "cost": "min"}, budget=10)
    x = np.arange(0, 101, 10).repeat(2)
    campaign.tell(pd.DataFrame({"x": x, "pH": x / 10 + np.sin(np.arange(22)) / 20, "cost": x}))
    assert sorted(campaign.recommend()["x"]) == list(range(0, 61, 10))
    assert campaign.ask(run_sheet=True)["x"].median() < 62


def test_leaders_that_need_different_rounds_are_named(caplog):
    campaign = make(
        {"oven": {"levels": [150, 200]}, "k": {"categories": list("abc")}}, per_round="oven"
    )
    frame = pd.DataFrame(
        {"oven": [150] * 3 + [200] * 3, "k": list("abc") * 2, "y": [9, 1, 1, 1, 9, 1]}
    )
    campaign.tell(pd.concat([frame.assign(y=frame["y"] + e) for e in (-0.2, 0, 0.2)]))
    assert "needs its own confirming round" in " ".join(campaign.notes())
    assert len(campaign.ask(confirm=True)) == 1 and "each needs its own round" in caplog.text


def test_an_own_sheet_with_one_stray_factor_is_accepted_with_a_note(caplog):
    campaign = make(LINE | {"humidity": {"low": 0, "high": 100}})
    sheet = campaign.ask(run_sheet=True).assign(y=1.0)
    sheet["humidity"] += np.resize([15, -15], 12)
    assert campaign.tell(sheet)["added"] == 12 and "differ from the plan" in caplog.text


def test_amending_a_file_of_format_1_reports_only_what_was_asked(tmp_path):
    campaign = Campaign.open(shutil.copy(SAMPLES / "open-sheet-v1.db", tmp_path))
    campaign.amend(factors={"x": {"high": 60}})
    assert campaign.changes().values[:, 2:].tolist() == [["factors.x", "high from 50 to 60"]]


@pytest.mark.parametrize("budget", [40, 192])
def test_replicates_and_controls_are_spread_over_plates_rows_and_columns(budget):
    campaign = make(LINE, plate="8x12", budget=budget, n_min=4, controls=[{"x": 0, "n": 4}])
    sheet = campaign.ask(run_sheet=True)
    assert list(sheet) == ["id", "plate", "well", "x", "y"] and len(sheet) == budget
    assert not sheet.duplicated(["plate", "well"]).any()
    sheet = sheet.assign(row=sheet["well"].str[0], column=sheet["well"].str[1:].astype(int))
    for name in ("row", "column"):
        assert sheet.duplicated(["x", name]).mean() < 0.02
    edge = sheet["row"].isin(["A", "H"]) | sheet["column"].isin([1, 12])
    assert edge.groupby(sheet["x"]).mean().between(0.2, 0.5).mean() > 0.9
    assert (sheet.groupby("x")["plate"].nunique() == -(-budget // 96)).all()
    assert campaign.tell(sheet[["plate", "well"]].assign(y=sheet["x"]))["added"] == budget
    assert (campaign.export()["y"] == campaign.export()["x"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plate": "8 by 12"}, "`plate` must give rows and columns"),
        ({"plate": "2x3", "block_size": 7}, "`block_size` must be an integer from 1 to 6"),
        ({"covariates": ["x"]}, "'x' is a factor or a response, so it cannot also be"),
        ({"target": 5, "maximize": False}, "does not go with minimizing"),
        ({"target": 85, "out_of": "n"}, "must lie from 0 to 1"),
        ({"read_as": {"ND": "low"}}, "`read_as` must give a marker a number"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        make(LINE, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"well": ["A1", "J1"]}, "row 1, column 'well': 'J1' is not a well of a plate of 8x12"),
        ({"well": "A1"}, "row 1, column 'well': A1 of plate 1 is also in row 0"),
        ({"y": [3, 11]}, "row 1, column 'y': 11 is not one count from 0 to the 10"),
        ({"sown": [10, None]}, "row 1, column 'sown'.*got a blank"),
        ({"start": [1, None]}, "row 1, column 'start': the covariate is blank"),
        ({"y": [3, "OVRFLW"]}, "row 1, column 'y'.*--read-as \"OVRFLW=>"),
    ],
)
def test_bad_rows_are_named_and_store_nothing(change, message):
    campaign = make(LINE, plate="8x12", out_of="sown", covariates=["start"])
    rows = {"x": [1, 2], "plate": 1, "well": ["A1", "A2"], "y": 3, "sown": 10, "start": 1}
    with pytest.raises(ValueError, match=message):
        campaign.tell(pd.DataFrame(rows | change))
    assert not len(campaign.export())
