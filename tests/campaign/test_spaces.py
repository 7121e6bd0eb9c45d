"""Rules, conditional factors and costs in campaigns."""

import numpy as np
import pandas as pd
import pytest

from bts_red import Campaign
from bts_red.report import write_report
from tests.campaign.campaigns import make, measure, play
from tests.cli.commands import run, table

RANGES = {"a": {"low": 1, "high": 16}, "b": {"low": 1, "high": 16}}
TRAINING = {
    "rate": {"low": 1e-4, "high": 1, "log": True},
    "optimizer": {"categories": ["adam", "sgd", "lion"]},
    "momentum": {"low": 0, "high": 1, "when": {"optimizer": ["sgd"]}},
    "nesterov": {"categories": [True, False], "when": {"optimizer": "sgd"}},
    "steps": {"low": 1, "high": 9, "integer": True, "when": {"nesterov": [True]}},
}


@pytest.mark.parametrize(
    "more",
    [{}, {"integer": True}, {"step": 0.01}, {"digits": 2}, {"log": True}],
    ids=str,
)
def test_a_rule_holds_after_rounding_and_its_curve_is_reached(more):
    campaign = make(
        {k: v | more for k, v in RANGES.items()}, constraints=["a * b <= 32"], budget=16
    )
    play(
        campaign, 3, lambda runs: 20 - (runs["a"] - 9) ** 2 / 9 - (runs["b"] - 9) ** 2 / 9, sd=0.02
    )
    runs, best = campaign.export(), campaign.recommend()
    assert (runs["a"] * runs["b"]).max() <= 32 + 1e-9
    assert (best["a"] * best["b"])[0] > 29.9 and best["mean"][0] > 17


def test_rules_and_costs_are_stored_and_can_be_amended(tmp_path):
    settings = {"constraints": "2 <= a / b < 4", "cost": "1 + a / 4", "budget": 40.5}
    play(make(RANGES, path=tmp_path / "c.db", **settings), 1, lambda runs: runs["a"])
    campaign = Campaign.open(tmp_path / "c.db")
    sheet = campaign.ask(run_sheet=True)
    assert (sheet["a"] / sheet["b"]).between(2, 4, "left").all()
    assert 35 < (1 + sheet["a"] / 4).sum() <= 40.5
    campaign.amend(constraints=["a^2 + b^2 <= 25"], cost=None, budget=7)
    sheet = campaign.ask(run_sheet=True)
    assert len(sheet) == 7 and (sheet["a"] ** 2 + sheet["b"] ** 2).max() <= 25 + 1e-9


def test_controls_and_plates_fit_a_budget_in_money():
    options = {"cost": "100 * a", "plate": "2x3", "controls": [{"a": 2, "b": 2}], "setup_cost": 50}
    campaign = make(RANGES, budget=9000, **options)
    for number in range(2):
        sheet = campaign.ask(run_sheet=True)
        spent = 100 * sheet["a"].sum() + 50 * len(sheet.groupby(["a", "b"]))
        assert 8000 < spent <= 9000 and not sheet.duplicated(["plate", "well"]).any()
        assert sheet.query("a == b == 2")["plate"].tolist() == list(sheet["plate"].unique())
        campaign.tell(measure(sheet, lambda runs: runs["b"], seed=number))


def train(parameters, seed):
    wanted = ["rate", "optimizer", "momentum", "nesterov", "steps"]
    size = 2 + 2 * (parameters["optimizer"] == "sgd") + parameters.get("nesterov", False)
    assert list(parameters) == wanted[:size]
    gain = 2 - 6 * (parameters["momentum"] - 0.8) ** 2 if size > 2 else 1
    return np.random.default_rng(seed).normal(
        gain - (np.log10(parameters["rate"]) + 2) ** 2 / 2, 0.1
    )


def test_a_factor_that_does_not_apply_is_blank_and_absent_from_the_call(tmp_path):
    make(TRAINING, budget=20, path=tmp_path / "c.db").run(train, rounds=2, progress=False)
    campaign = Campaign.open(tmp_path / "c.db")
    best, runs = campaign.run(train, rounds=4, progress=False), campaign.export()
    assert set(runs["status"]) == {"done"} and abs(best["momentum"][0] - 0.8) < 0.15
    assert (runs["momentum"].notna() == (runs["optimizer"] == "sgd")).all()
    assert (runs["steps"].notna() == runs["nesterov"].eq(True)).all()
    held = campaign.ask(fixed={"momentum": 0.5})
    assert (
        set(held["momentum"].dropna()) <= {0.5}
        and held.query("optimizer != 'sgd'")["momentum"].isna().all()
    )
    (other := make(TRAINING)).tell(runs)
    pd.testing.assert_frame_equal(other.export(), runs)
    write_report(campaign, tmp_path / "r.html", factors=["optimizer", "momentum"])


def test_runs_that_differ_only_in_what_does_not_apply_are_one_condition(tmp_path):
    factors = {"k": {"categories": ["a", "b"]}, "x": {"levels": [1, 2, 3]}}
    campaign = make(factors)
    campaign.tell(pd.DataFrame({"k": list("aaabb"), "x": [1, 2, 3, 1, 2], "y": [5, 6, 7, 1, 2]}))
    campaign.amend(factors={"x": {"when": {"k": ["b"]}}})
    campaign.tell(pd.DataFrame({"k": ["a", "a"], "x": ["NA", ""], "y": 6}))
    assert campaign.ranking()["n"].tolist() == [5, 1, 1] and campaign.status()["conditions"][0] == 3
    assert campaign.export()["x"][:5].tolist() == [1, 2, 3, 1, 2] and len(campaign.ask()) <= 4
    with pytest.raises(ValueError, match="row 0, column 'x': the value is missing"):
        campaign.tell(pd.DataFrame({"k": ["b"], "x": [None], "y": 6}))
    with pytest.raises(ValueError, match="'x' needs `past`"):
        campaign.amend(factors={"x": {"when": None}})
    campaign.amend(factors={"x": {"when": None, "past": 2}})
    assert campaign.ranking().query("k == 'a' and x == 2")["n"].item() == 3
    with pytest.raises(ValueError, match="row 0, column 'x': the value is missing"):
        campaign.tell(pd.DataFrame({"k": ["b"], "x": [None], "y": 6}))
    write_report(campaign, tmp_path / "r.html")
    assert len(campaign.ask(run_sheet=True)) == 12


def test_a_new_branch_needs_no_past_and_rules_and_costs_know_what_applies():
    campaign = play(
        make({"k": {"categories": ["a"]}, "x": {"low": 0, "high": 9}}), 1, lambda r: r["x"]
    )
    campaign.amend(
        factors={"k": {"categories": ["a", "b"]}, "z": {"low": 1, "high": 9, "when": {"k": "b"}}},
        constraints=["z >= x + 1"],
        cost="1 + z",
        budget=60,
    )
    sheet = campaign.ask(run_sheet=True)
    assert sheet["z"].notna().any() and not (sheet["z"] < sheet["x"] + 1 - 1e-9).any()
    assert sheet["x"].max() > 8.5 and (1 + sheet["z"].fillna(0)).sum() <= 60


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        (
            {"a": {"levels": [1, 2], "when": {"c": 1}}},
            {},
            "`a.when` names 'c', which is not one of",
        ),
        ({"a": {"levels": [1, 2], "when": {"b": 3}}}, {}, "needs categories, levels or steps"),
        (
            {"a": {"levels": [1, 2], "when": {"b": 1}}, "b": {"levels": [1, 2], "when": {"a": 1}}},
            {},
            "`when` has a cycle",
        ),
        ({}, {"cost": "a - 1"}, "`cost` must be positive, but 'a - 1' is 0 at a = 1"),
        ({}, {"cost": "20 * a"}, "`budget` of 12 buys no run"),
        ({}, {"constraints": ["a * b >= 300"]}, "infeasible, or leave a region too small to find"),
    ],
)
def test_spaces_and_costs_that_cannot_work_are_refused(factors, options, message):
    with pytest.raises(ValueError, match=message):
        make(RANGES | factors, **options)


def test_suggest_takes_a_rule_and_a_cost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = np.indices((4, 4)).reshape(2, -1) * 2.5 + 1
    pd.DataFrame({"a": a, "b": b, "y": a + b + np.sin(a * b) / 9}).to_csv("r.csv", index=False)
    line = "suggest r.csv --factors a,b --response y --budget 25.5"
    line += " --constraint 'a * b <= 32' --cost 1+a/4"
    batch = table(line)
    assert 31 < batch.eval("a * b").max() <= 32 and 22 < batch.eval("n * (1 + a / 4)").sum() <= 25.5
    assert "--cost must be positive" in run(f"{line} --cost a-3", code=1).stderr


def test_a_parent_off_its_steps_counts_as_the_nearest_and_dropped_values_are_named():
    child = {"levels": [1, 5, 9], "when": {"dose": [1, 2, 3]}}
    campaign = make({"dose": {"low": 0, "high": 3, "step": 1}, "t": child})
    runs = pd.DataFrame([(a, t) for a in (0.1, 1, 2.01) for t in (1, 5, 9)], columns=["dose", "t"])
    campaign.tell(measure(pd.concat([runs] * 2, ignore_index=True), lambda r: r["dose"] * r["t"]))
    assert campaign.recommend().loc[0, ["dose", "t"]].tolist() == [2.01, 9]
    assert "6 values of t, in runs to which it does not apply" in " ".join(campaign.notes())


def test_a_rule_across_branches_that_exclude_each_other_is_refused():
    factors = TRAINING | {"beta": {"low": 0, "high": 1, "when": {"optimizer": ["adam", "lion"]}}}
    make(factors, constraints=["steps * momentum <= 5"])
    with pytest.raises(ValueError, match="never all apply to one run"):
        make(factors, constraints=["steps + beta <= 5"])


def test_the_search_keeps_to_what_one_round_can_pay_for():
    campaign = make({"size": {"low": 1, "high": 100, "integer": True}}, cost="size", budget=50)
    rng = np.random.default_rng(0)
    best = campaign.run(lambda p: rng.normal(p["size"] / 10, 0.05), rounds=8, progress=False)
    assert 47 <= best["size"][0] <= 50 and campaign.potential_gain() < 0.5


def test_pending_work_that_an_amendment_forbids_is_named_and_not_run(caplog):
    campaign, seen = make(RANGES, controls=[{"a": 16, "b": 16}]), []
    forbidden = campaign.ask(run_sheet=True).query("32 < a * b < 256")
    campaign.amend(constraints=["a * b <= 32"])
    assert f"no longer allow {len(forbidden)} pending runs" in caplog.text
    campaign.run(lambda p: seen.append(p["a"] * p["b"]) or p["a"], rounds=1, progress=False)
    assert sorted(seen)[-2] <= 32 < max(seen) == 256


def test_an_answer_outside_the_settings_comes_with_a_warning():
    campaign = make(RANGES | {"year": {"categories": ["new"], "retired": ["old"]}})
    campaign.tell(pd.DataFrame({"a": [1, 5, 9], "b": 2, "year": "old", "y": [1, 2, 3]}))
    with pytest.warns(UserWarning, match="among those that the settings allow"):
        assert campaign.recommend()["year"][0] == "old"
    assert campaign.recommend(fixed={"year": "new"})["year"][0] == "new"
