"""Columns of factors that could be read in more than one way."""

import pandas as pd
import pytest

from bts_red import Campaign
from tests.cli.commands import run, table, write

READ = "r.csv --factors x --response y"


def column(values, name="x"):
    write(" / ".join([f"{name},y", *(f"{value},{5 + i / 10}" for i, value in enumerate(values))]))


@pytest.mark.parametrize(
    ("usual", "slip"),
    [
        ("Alpha", "Alpha."),
        ("Alpha", "Alhpa"),
        ("Alpha", "Alph"),
        ("Control", "Contrrol"),
        ("wild type", "wild-type"),
        ("mix 2", "mix2"),
        ("früh", "fruh"),
        ("WT10", "WT1O"),
    ],
)
def test_names_that_nearly_match_get_a_warning_and_stay_apart(usual, slip):
    column([usual, usual, slip, "Beta", "Beta"])
    assert f"nearly match: {usual!r} (2 rows) and {slip!r} (1 row)" in run(f"inspect {READ}").stderr
    assert len(table(f"inspect {READ}")) == 3


@pytest.mark.parametrize(
    "names",
    [
        ["line A", "line A", "line B"],
        ["strainA", "strainA", "strainB"],
        ["mix11", "mix11", "mix12", "mix1.1", "mix1-1"],
        ["with N+", "with N+", "with N-", "with N"],
        ["KCl", "KCl", "HCl"],
        ["nitrate", "nitrite"] * 3,
    ],
)
def test_names_that_differ_on_purpose_get_no_warning(names):
    column(names)
    assert "nearly" not in run(f"inspect {READ}").stderr


def test_blocks_that_nearly_match_get_a_warning():
    write("x,day,y / 1,Day 1,2 / 2,Day 1,3 / 1,day 1,4 / 2,Day 2,5")
    assert "'Day 1' (2 rows) and 'day 1'" in run(f"inspect {READ} --block day").stderr


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("trt", (1, 3, 4), True),
        ("Variety_ID", (7, 230, 4100), True),
        ("treatment", (1, 2, 3, 4), True),
        ("x", (101, 102, 105), True),
        ("x", (1, 2, 3, 4), False),
        ("x", (1, 2, 4, 8), False),
        ("x", (10, 20, 40), False),
        ("dose", (1, 3, 4), False),
        ("treatment_time", (1, 3, 4), False),
        ("treatment", (0, 1), False),
    ],
)
def test_numbers_that_look_like_codes_get_a_warning(name, values, warned):
    column(values * 2, name)
    said = run(f"inspect r.csv --factors {name} --response y").stderr
    assert (f"--categorical {name!r}" in said) == warned


def test_the_warning_of_codes_ends_once_the_factor_is_described():
    column((1, 3, 4) * 2, "trt")
    line = "suggest r.csv --factors trt --response y --budget 4"
    assert "such as 2" in run(line).stderr
    for cure in ("--categorical trt", "--levels trt", "--range trt=1:4", "--linear trt"):
        assert "codes" not in run(f"{line} {cure}").stderr


@pytest.mark.parametrize("doses", [["control", 1, 5] * 2, ["Control", 1, 2, 3, 4, 5]])
def test_a_word_among_doses_is_the_number_that_it_is_read_as(doses):
    column(doses)
    said = run(f"suggest {READ} --budget 4 --read-as control=0").stderr
    assert "x: whole numbers from 0 to 5" in said and "'control' in 'x' as 0" in said.lower()


@pytest.mark.parametrize(("doses", "code"), [(["mock", 1, 5] * 2, 0), (["mock", 1, 2, 3, 4], 1)])
def test_a_word_among_doses_names_the_option_that_reads_it(doses, code):
    column(doses)
    assert '--read-as "mock=0"' in run(f"inspect {READ}", code).stderr


def test_markers_that_are_meant_for_results_leave_factors_alone():
    write("x,lit,y / control,yes,NA / 4,no,4 / 2,yes,1")
    markers = "--read-as control=0 --read-as 4=9 --read-as yes=1 --read-as no=0"
    read = table(f"inspect {READ} --factors lit {markers}")
    assert read[["x", "lit"]].values.tolist() == [[0, "yes"], [4, "no"], [2, "yes"]]
    assert table(f"inspect {READ} {markers} --categorical x")["x"][0] == "control"


def test_a_campaign_reads_a_word_among_doses_too():
    campaign = Campaign({"x": {"low": 0, "high": 5}}, response="y", budget=4)
    frame = pd.DataFrame({"x": ["control", 5], "y": [1, 2]})
    with pytest.raises(ValueError, match="read_as"):
        campaign.tell(frame)
    campaign.tell(frame, read_as={"control": 0})
    assert campaign.export()["x"].tolist() == [0, 5]
