"""What is said while limits are met, in doubt, or out of reach."""

import re

import numpy as np
import pytest

from bts_red.assessment.sample_size import runs_to_settle
from tests.study.telling import LINE, X, noise, reported, said, suggested, told

# The runs of z lie evenly around their mean, so that a limit at that mean is an open question.
AROUND = np.tile([-0.3, -0.1, 0.1, 0.3], 6)
RISING = {"x": X, "y": 10 * X + noise(0.1, 24)}


def test_a_winner_that_may_break_a_limit_is_flagged_and_is_no_reason_to_widen_a_range():
    x, factors = np.repeat([1, 2, 3], 4), {"x": {"low": 1, "high": 3}}
    columns = {"x": x, "y": 5 * x + AROUND[:12]}
    # A limit just above the lowest estimate of the sd is an open question, whatever the model.
    sd = float(1.05 * told(factors, columns).ranking()["noise_var"].min() ** 0.5)
    campaign = told(factors, columns, limits={"y": {"max_sd": sd}})
    text, page = suggested(columns, f'--limit "sd(y)<={sd}"'), reported(campaign)
    assert "Best so far, but not known to meet the limits: x = " in text
    assert "What follows is not known to meet the limits" in page
    for each in (text, page, said(campaign)):
        assert "widen" not in each and "take the condition" not in each
        assert re.search(
            r"settle whether x = \d meets the limits, measure y there in about \d", each
        )


def test_only_the_response_that_is_in_doubt_is_to_be_measured_again():
    limits = {"y": {"min": -100}, "z": {"max": 2}}
    text = said(told(LINE, RISING | {"z": 2 + AROUND}, limits=limits))
    assert re.search(r"measure z there in about \d+ more runs", text)


def test_the_advised_number_of_runs_settles_a_limit_two_times_in_three():
    rng, known = np.random.default_rng(0), 4
    for margin in (0.0, 0.8, -1.2):
        more = runs_to_settle(margin, 1.645, known)
        truth = rng.normal(margin / known**0.5, known**-0.5, 20_000)
        total = margin * known**0.5 + more * rng.normal(truth, more**-0.5)
        settled = np.abs(total) / (known + more) ** 0.5 > 1.645
        assert settled.mean() == pytest.approx(2 / 3, abs=0.03)


def test_a_limit_that_every_condition_misses_by_far_is_called_out_of_reach():
    text = said(told(LINE, RISING, limits={"y": {"min": 50}}))
    assert re.search(r"mean of y at least 50\) looks out of reach.*at x = 1\.", text)
    assert "more runs." not in text and "widen" not in text


def test_a_limit_on_the_sd_is_out_of_reach_only_if_the_runs_themselves_miss_it():
    few = {"x": [0, 0, 0.5, 0.5, 1, 1], "y": [5, 5.9, 40, 41, 80, 80.8]}
    assert "out of reach" not in said(told(LINE, few, limits={"y": {"max_sd": 0.75}}))
    many = {"x": X, "y": X + AROUND}
    assert "out of reach" in said(told(LINE, many, limits={"y": {"max_sd": 0.01}}))


def test_limits_that_exclude_each_other_are_out_of_reach_together():
    columns = RISING | {"z": 10 * X + AROUND}
    text = said(told(LINE, columns, limits={"y": {"min": 7}, "z": {"max": 3}}))
    assert "all the limits at once looks out of reach" in text


def test_a_limit_with_no_result_backs_no_claim():
    limits = {"y": {"min": 0}, "z": {"max": 2}}
    text = said(told(LINE, RISING | {"z": np.nan}, limits=limits))
    assert "measure z, first at x = 1" in text
    assert not any(claim in text for claim in ("It meets", "widen", "the best tested"))


def test_better_results_beyond_a_range_count_only_if_they_are_known_to_meet_the_limits():
    def advice(z):
        columns = RISING | {"z": np.where(X == 1, z, 0) + AROUND}
        return said(told({"x": {"low": 0, "high": 0.9}}, columns, limits={"z": {"max": 2}}))

    assert "x = 1 are better" in advice(0) and "x = 1 are better" not in advice(1.95)


def test_a_better_condition_that_probably_meets_the_limits_is_named_in_place_of_the_edge():
    columns = {"x": np.repeat([0, 1, 2], 4), "y": np.repeat([0, -9, 9], 4) + noise(0.1, 12)}
    columns["z"] = np.repeat([0, 5, 1.92], 4) + AROUND[:12]
    text = said(told({"x": {"levels": [0, 1, 2]}}, columns, limits={"z": {"max": 2}}))
    assert "x = 2 looks better" in text and "whether x = 2 meets" in text
    assert "widen" not in text


def test_the_chance_of_meeting_a_limit_is_said_to_be_about_the_mean():
    columns = RISING | {"z": 1 + AROUND}
    campaign = told(LINE, columns, limits={"z": {"max": 2}})
    front = told(LINE, columns, limits={"z": {"max": 2}}, objectives={"y": "max", "z": "min"})
    texts = said(campaign), said(front), reported(campaign), suggested(columns, '--limit "z<=2"')
    for text in texts:
        assert "limits (the mean of z at most 2) with probability" in text
        assert "single runs may lie past a limit" in text
    assert "may lie past" not in said(told(LINE, RISING, limits={"y": {"max_sd": 5}}))
