import math

import numpy as np
import pandas as pd
import pytest

from bts_red import Campaign
from bts_red.report import plot_front, write_report
from tests.campaign.campaigns import make

LINE = {"x": {"low": 0, "high": 10, "step": 0.25}}


def measure(parameters, seed):
    x, noise = parameters["x"], np.random.default_rng(seed).normal(0, 0.2, 2)
    return {"y": x + noise[0], "protein": 46 - x + noise[1] if seed % 4 else None, "cost": x**2}


def test_the_most_yield_under_a_limit(tmp_path):
    make(LINE, limits={"protein": {"min": 40}}, budget=20, path=tmp_path / "c.db")
    campaign = Campaign.open(tmp_path / "c.db")
    best = campaign.run(measure, rounds=3, progress=False)
    assert list(best)[:5] == ["x", "mean", "sem", "noise_var", "protein_mean"]
    assert 5.25 <= best["x"][0] <= 6 and best["p_feasible"][0] >= 0.95
    assert campaign.status()["done"].sum() == 60 > campaign.export()["protein"].count()
    assert campaign.ask(confirm=True)["x"].between(4, 7).all()
    assert [line.get_xdata()[0] for line in plot_front(campaign).axes[0].lines] == [40]


def test_a_computed_cost_is_exact_and_a_minimum_goes_with_a_maximum():
    campaign = make(LINE, limits={"cost": {"min": 4, "max": 25.01}}, budget=20)
    best = campaign.run(measure, rounds=3, progress=False)
    assert best["x"][0] >= 4.75 and best["cost_noise_var"][0] == 0 and best["cost_mean"][0] < 25.01


def test_a_front_has_a_row_for_each_condition_on_it(tmp_path):
    campaign = Campaign(LINE, objectives={"y": "max", "cost": "min"}, budget=20)
    front = campaign.run(measure, rounds=2, progress=False)
    assert {"y_mean", "y_sem", "cost_mean", "cost_sem"} <= set(front) and len(front) > 8
    assert front["y_mean"].is_monotonic_decreasing and front["cost_mean"].is_monotonic_decreasing
    assert campaign.ranking()["p_best"].sum() > 8 and campaign.potential_gain() < 0.5
    write_report(campaign, tmp_path / "r.html")
    assert "on the front" in (tmp_path / "r.html").read_text("utf-8")


def test_if_nothing_meets_the_limit_the_nearest_comes_with_a_warning():
    campaign = make(LINE, limits={"protein": {"min": 60}})
    with pytest.warns(UserWarning, match="protein at least 60"):
        assert campaign.run(measure, rounds=2, progress=False)["x"][0] < 1


def test_a_response_can_come_in_later_without_a_correction():
    campaign = make(LINE, limits={"protein": {"min": 40}}, budget=4)
    sheet = campaign.ask(run_sheet=True)
    with pytest.raises(ValueError, match="no column 'protein'"):
        campaign.tell(sheet.drop(columns="protein").assign(y=1.0))
    campaign.tell(sheet.assign(y=[1, 2, 3, math.nan]))
    campaign.tell(pd.DataFrame({"id": sheet["id"], "protein": 41.0}))
    assert campaign.export()[["y", "protein"]].count().tolist() == [3, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"x": {"min": 1}}}, "`limits` names 'x'"),
        ({"limits": {"z": {"min": 2, "max": 1}}}, "'z' has a `min` of 2, above its `max` of 1"),
        ({"limits": {"z": {"least": 2}}}, "'z' must have `min`"),
        ({"objectives": {"a": "max", "b": "min"}}, "`response` and `objectives`, got both"),
        ({"response": None, "objectives": {"a": "max"}}, "2 to 4"),
        ({"response": None, "objectives": {"a": "max", "b": "low"}}, "`objectives.b`"),
    ],
)
def test_bad_targets_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
