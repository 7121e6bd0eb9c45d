"""Rounds as labs run them."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.campaign.campaigns import make, measure, play, truth


def test_one_round_has_its_own_budget_and_a_held_factor():
    campaign = play(make(), 2)
    batch = campaign.ask(budget=7, fixed={"x": 12.25})
    assert batch["n"].sum() == 7 and set(batch["x"]) == {12.25} and campaign.ask()["n"].sum() == 12
    for fixed, message in (
        ({"z": 1}, "`fixed` names 'z'"),
        ({"x": 99}, "not on offer"),
        ({"kind": "e"}, "not one of"),
    ):
        with pytest.raises(ValueError, match=message):
            campaign.ask(fixed=fixed)


def test_the_best_condition_given_a_held_factor_is_tested_or_else_predicted():
    campaign = play(make(budget=20), 3)
    assert campaign.recommend(fixed={"kind": "A"})["kind"][0] == "a"
    best = campaign.recommend(fixed={"x": 21.125})
    assert best.iloc[0, :2].tolist() == [21.125, "b"] and abs(best["mean"] - truth(best))[0] < 0.2


def test_a_per_round_factor_has_one_value_in_each_round_and_finds_its_best():
    campaign = play(make(per_round=["x"]), 7)
    assert (campaign.export().groupby("round")["x"].nunique() == 1).all()
    assert (
        abs(campaign.recommend()["x"][0] - 30) < 7
        and campaign.ask(confirm=True)["x"].nunique() == 1
    )


@settings(max_examples=15)
@given(st.integers(8, 60), st.integers(3, 30), st.integers(1, 2), st.sampled_from([0, 1]))
def test_blocks_keep_their_size_and_their_controls_and_spread_replicates(budget, size, n, setup):
    blocks = -(-budget // size)
    assume(budget > blocks * n + 2 * setup + 1)
    control = {"x": -5, "kind": "water", "n": n}
    sheet = make(budget=budget, block_size=size, controls=[control], setup_cost=setup).ask(
        run_sheet=True
    )
    counts = pd.crosstab([sheet["x"], sheet["kind"]], sheet["block"])
    assert counts.sum().max() <= size and len(sheet) + setup * len(counts) == budget
    assert (
        counts.loc[-5, "water"].tolist() == [n] * blocks
        and np.ptp(counts.to_numpy(), axis=1).max() <= 1
    )


def test_a_control_outside_the_ranges_ties_rounds_together_and_is_never_recommended():
    campaign = make({"dose": {"low": 1, "high": 100, "log": True}}, controls=[{"dose": 0, "n": 2}])
    for number in range(3):
        sheet = campaign.ask(run_sheet=True)
        campaign.tell(
            measure(
                sheet,
                lambda frame, shift=5 * number: shift + (frame["dose"] == 0) - frame["dose"] / 100,
                seed=number,
            )
        )
    assert campaign.block_shifts()["shift"].diff()[1:].tolist() == pytest.approx([5, 5], abs=0.2)
    assert campaign.recommend()["dose"][0] >= 1
    gain = re.search(r"Against the control \(dose = 0\).* by (\S+)", " ".join(campaign.notes()))
    assert float(gain[1]) == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize("part", [{"low": 0, "high": 1}, {"low": 0, "high": 1, "step": 0.25}])
def test_at_most_two_ingredients_of_a_blend(part):
    names = list("abcde")
    rules = [{"at_most": 2, "of": names}, {"weights": dict.fromkeys(names, 1), "equals": 1}]
    campaign = play(
        make(dict.fromkeys(names, part), constraints=rules, budget=24),
        3,
        lambda frame: frame["b"] + 4 * frame["b"] * frame["d"],
    )
    tested = campaign.export()[names]
    assert (tested != 0).sum(axis=1).max() == 2 and np.allclose(tested.sum(axis=1), 1)
    assert campaign.recommend()["mean"][0] > 1.4


def test_a_factor_may_have_2000_categories():
    names = [f"v{i}" for i in range(2000)]
    campaign = make({"x": {"low": 0, "high": 50}, "kind": {"categories": names}}, budget=20)
    play(campaign, 3, lambda frame: -(((frame["x"] - 30) / 20) ** 2))
    assert (
        set(campaign.export()["kind"]) <= set(names) and abs(campaign.recommend()["x"][0] - 30) < 5
    )


def test_better_results_beyond_a_range_are_pointed_out():
    campaign = make({"x": {"low": 0, "high": 10}})
    campaign.tell(measure(pd.DataFrame({"x": [0, 3, 6, 9, 12] * 2}), lambda frame: frame["x"]))
    assert any("x = 12 are better" in note and "`amend`" in note for note in campaign.notes())


def test_a_given_omega_keeps_the_campaigns_beta():
    campaign = make({"x": {"categories": ["sure", "lucky"]}}, beta=4)
    campaign.tell(
        pd.DataFrame({"x": ["sure", "lucky"], "y": [10, 11.6], "s": 1, "k": [400, 3]}),
        sd="s",
        count="k",
    )
    assert campaign.recommend()["x"][0] == "lucky"
    assert campaign.recommend(omega=1.0, criterion="lcb")["x"][0] == "sure"


def test_run_stops_at_its_tolerance():
    def objective(parameters, seed):
        return truth(parameters) + np.random.default_rng(seed).normal(0, 0.05)

    campaign = make(budget=20)
    best = campaign.run(objective, rounds=12, tolerance=0.2, progress=False)
    assert (
        2 <= len(campaign.status()) < 12 and 1 - truth(best)[0] <= 0.2 >= campaign.potential_gain()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_round": ["t"]}, "`per_round` names 't'"),
        ({"controls": [{"x": 1}]}, "`controls` must give the factors"),
        ({"controls": [{"x": 1, "kind": "a", "n": 12}]}, "`controls` take 12 of the `budget`"),
        ({"block": "x"}, "distinct names"),
        ({"block_size": 0}, "`block_size`"),
        ({"constraints": [{"at_most": 1, "of": ["kind"]}]}, "range starts at 0"),
    ],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
