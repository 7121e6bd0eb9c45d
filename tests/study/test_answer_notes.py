"""What is said of the recommendation, and of whether to go on."""

import base64
import re
from pathlib import Path

import numpy as np
import pytest

from bts_red import Campaign
from tests.campaign.campaigns import make, play
from tests.study.telling import LINE, X, noise, reported, said, suggested, told

KINDS = {"kind": {"categories": list("abcd")}}
DUST = re.compile(r"\de-\d\d")


@pytest.mark.parametrize(
    ("factors", "options", "held"),
    [
        (LINE | {"w": {"low": 0, "high": 1}}, {}, {"x": 0.2, "w": 0.8}),
        (LINE | {"w": {"low": 0, "high": 1}}, {}, {"x": 0.3, "w": 0.3}),
        (LINE | {"w": {"low": 0, "high": 1}}, {"constraints": ["x + w = 1"]}, {"x": 0.2}),
    ],
)
def test_held_factors_that_leave_nothing_to_choose_give_no_advice_to_stop(factors, options, held):
    columns = {"x": X.round(1), "w": (1 - X).round(1), "y": X + noise(0.1, 24)}
    text = said(told(factors, columns, **options), **held)
    assert "nothing to choose" in text and not DUST.search(text)
    assert not any(words in text for words in ("Another round", "gain", "widen", "100%"))


def test_claims_under_held_factors_are_about_the_held_values_only():
    columns = {"x": X, "kind": list("abcd") * 6, "y": X + noise(0.05, 24)}
    campaign = told(LINE | KINDS, columns)
    text = said(campaign, kind="b")
    assert "best tested condition with kind = b is" in text and "no condition with kind = b" in text
    assert "about the held values only" in text and "worth it only" not in text
    assert "widen" in said(campaign) and "widen" not in said(campaign, x=0.4)


def test_a_clear_winner_among_all_options_is_not_said_to_lose_by_a_number():
    columns = {"kind": np.repeat(list("abcd"), 6), "y": np.repeat([1, 2, 3, 9], 6) + noise(0.1, 24)}
    text = said(told(KINDS, columns))
    assert "no condition is likely to be better than this one" in text and "100%" not in text


def test_a_control_that_wins_is_not_compared_with_itself():
    campaign = told(LINE, {"x": X, "y": noise(0.05, 24) - X}, controls=[{"x": 0}])
    assert "is the control itself" in said(campaign) and "differs by" not in said(campaign)


def test_an_estimate_that_allows_for_accidents_comes_with_the_winners_own_mean():
    y = np.repeat([0.9, 0.74, 0.71, 0.68, 0.77, 0.72, 0.66, 0.6], 4) + noise(0.01, 32)
    y[:4] = 0.89, 0.9, 0.9, 0.91
    y[[4, 9, 10, 14, 17, 18, 23, 28]] = np.abs(noise(0.02, 8, seed=1))
    columns = {"strain": np.repeat(list("abcdefgh"), 4), "y": y}
    campaign = told({"strain": {"categories": list("abcdefgh")}}, columns)
    for text in (said(campaign), suggested(columns)):
        assert "At strain = a, y has a mean of 0.9 in its own 4 runs" in text
        assert re.search(r"allows for accidents .* none has been seen there yet", text)


def test_the_leaders_are_named_and_the_noise_is_given_as_a_standard_deviation():
    y = np.repeat([0, 1, 50, 50], 6) + np.tile([-3, -2, -1, 1, 2, 3], 4)
    columns = {"kind": np.repeat(list("abcd"), 6), "y": y}
    campaign = told(KINDS, columns)
    leaders = r"With 90% certainty, the best is one of these 2: kind = [cd]; kind = [cd]\."
    assert re.search(leaders, said(campaign))
    for text in (said(campaign), suggested(columns), reported(campaign)):
        (sd,) = re.findall(r"standard deviation \(sd\) of about (\S+) in y", text)
        assert float(sd) == pytest.approx(campaign.recommend()["noise_var"][0] ** 0.5, rel=0.05)


@pytest.mark.parametrize("omega", [1.0, 0.5])
def test_the_report_speaks_of_omega_only_to_someone_who_set_it(omega):
    x = np.repeat(np.linspace(0, 1, 6), 20)
    campaign = told(LINE, {"x": x, "y": 5 * x + noise(0.05 + x**2, 120)}, omega=omega)
    page, source = reported(campaign), Path("r.html").read_text("utf-8")
    images = [base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]+)', source)]
    assert "mean against standard deviation" in page and "score h" not in page
    assert ("ω" in page) == ("ω" in "".join(images)) == (omega < 1)


def confirmed(first, second, **options):
    """The notes after a round with the `first` means, and a confirming one with the `second`."""
    campaign = Campaign(KINDS, response="y", budget=16, robust=False, **options)
    for means, request in ((first, {}), (second, {"confirm": True, "budget": 48})):
        assert "tested before" not in "".join(campaign.notes() if request else [])
        sheet = campaign.ask(run_sheet=True, **request)
        runs = sheet.groupby("kind")["kind"]
        spread = runs.cumcount() / (runs.transform("size") - 1).clip(lower=1) - 0.5
        campaign.tell(sheet.assign(y=sheet["kind"].map(dict(zip("abcd", means))) + spread))
    return said(campaign)


@pytest.mark.parametrize(
    ("second", "options", "verdict"),
    [
        ([0, 0, 5, 7], {}, "It confirmed kind = d"),
        ([0, 0, 7, 5], {}, "It did not confirm the leader, kind = d, which has lost"),
        ([0, 0, 5, 5.02], {}, "It left kind = d in the lead, but did not settle"),
        ([0, 0, 5.06, 5.02], {}, "kind = d no longer leads, but may still be best"),
        ([0, 0, 5, 9], {"limits": {"y": {"max": 7}}}, "kind = d, which is no longer sure to meet"),
        ([0, 0, 5, np.nan], {}, "kind = d, all of whose runs in it failed"),
    ],
)
@pytest.mark.filterwarnings("ignore:Runs mostly fail")
def test_a_confirming_round_is_followed_by_its_verdict(second, options, verdict):
    assert verdict in confirmed([0, 0, 5, 5.1], second, **options)


def test_a_round_with_new_conditions_gets_no_verdict_and_costs_no_second_fit(monkeypatch):
    campaign = play(make(), 2)
    monkeypatch.delattr("bts_red.study.study.Study.until")
    assert "tested before" not in said(campaign)
