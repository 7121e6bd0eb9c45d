"""Crossed blocks, and campaigns of very many rounds."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal

from bts_red import Campaign
from bts_red.campaign.campaign import study_of
from bts_red.report.blocks import plot_shifts
from bts_red.study import blocks
from tests.campaign.campaigns import make
from tests.cli.commands import run, write

KIND = {"kind": {"categories": list("abcd")}}
BOTH = ["day", "operator"]


def trial(size=120):
    """Runs that fall on 6 days and to 4 operators at random, with noise of sd 0.3."""
    rng = np.random.default_rng(0)
    kind, day, operator = (rng.integers(count, size=size) for count in (4, 6, 4))
    y = kind / 2 + rng.normal(0, 1, 6)[day] + np.array([-1.5, 0, 0.5, 1])[operator]
    return pd.DataFrame(
        {
            "kind": np.array(list("abcd"))[kind],
            "day": day + 1,
            "operator": np.array(["Ann", "Bo", "Cy", "Di"])[operator],
            "y": y + rng.normal(0, 0.3, size),
        }
    )


def told(frame, **options):
    campaign = make(KIND, **options)
    campaign.tell(frame)
    return campaign


def test_crossed_shifts_and_the_noise_are_those_of_statsmodels():
    frame, terms = trial(), {name: f"0 + C({name})" for name in BOTH}
    with warnings.catch_warnings(action="ignore"):
        theirs = smf.mixedlm("y ~ kind", frame, vc_formula=terms, groups=np.ones(len(frame))).fit()
    campaign = told(frame, block=BOTH)
    shifts, effects = campaign.block_shifts(), theirs.random_effects[1]
    assert list(shifts) == ["response", "round", "day", "operator", "shift", "sem"]
    for name in BOTH:
        ours = shifts.dropna(subset=name).sort_values(name)["shift"].to_numpy()
        assert ours == pytest.approx(effects.filter(like=name).to_numpy(), abs=0.04)
    assert campaign.ranking()["noise_var"].median() == pytest.approx(theirs.scale, rel=0.4)
    notes = " ".join(campaign.notes())
    assert "y shifts with the day" in notes and "(operator Ann) to +" in notes
    assert {axes.get_xlabel() for axes in plot_shifts(study_of(campaign)).axes} == set(BOTH)


def test_a_day_counts_within_its_round_and_an_operator_in_all():
    frame = trial(60).assign(round=[1, 2] * 30, day=lambda f: f["day"] % 2)
    shifts = told(frame, block=BOTH).block_shifts()
    assert shifts["day"].count() == 4 and shifts["operator"].count() == 4
    assert shifts["round"].isna().equals(shifts["operator"].notna())


def test_a_list_of_one_block_is_that_block():
    one, listed = (told(trial(40), block=block).block_shifts() for block in ("day", ["day"]))
    assert list(one) == ["response", "round", "block", "shift", "sem"]
    assert_frame_equal(one, listed)


def test_a_sheet_has_each_block_and_an_export_keeps_them(caplog):
    campaign = make(KIND, block=["plate", "shift"], block_size=6)
    sheet = campaign.ask(run_sheet=True)
    assert list(sheet) == ["id", "plate", "shift", "kind", "y"] and set(sheet["plate"]) == {1, 2}
    campaign.tell(sheet.assign(shift=["early", "late"] * 5 + [None] * 2, y=np.arange(12.0)))
    assert "gives no 'shift' for 2 results" in caplog.text
    assert list(campaign.block_shifts())[2:] == ["plate", "shift", "shift_", "sem"]
    moved = told(campaign.export(), block=["plate", "shift"])
    assert_frame_equal(moved.export(), campaign.export())


def test_a_block_that_was_told_before_it_was_named_counts_and_the_first_stays_first():
    campaign = told(trial(40), block="day")
    campaign.amend(block=BOTH)
    assert_frame_equal(campaign.block_shifts(), told(trial(40), block=BOTH).block_shifts())
    for block in (BOTH[::-1], "operator"):
        with pytest.raises(ValueError, match="must keep 'day' first"):
            campaign.amend(block=block)


@pytest.mark.parametrize(
    ("block", "message"),
    [(["day", "Day"], "twice"), (["day", 3], "or a list of them"), (["day", "kind"], "distinct")],
)
def test_blocks_that_cannot_work_are_refused(block, message):
    with pytest.raises(ValueError, match=message):
        make(KIND, block=block)


def test_both_blocks_count_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial(60).to_csv("r.csv", index=False)
    twice = "--block day --block operator"
    said = run(f"suggest r.csv --factors kind --response y --budget 4 {twice}").stderr
    assert "with the day" in said and "with the operator" in said and "Warning" not in said
    settings = 'budget = 4 / response = "y" / factors.kind.categories = ["a", "b", "c", "d"]'
    write(settings, "flags.toml")
    write(f"{settings} / block = {BOTH}", "listed.toml")
    for name, flags in (("flags", twice), ("listed", "")):
        run(f"init {name}.toml {flags}")
        run(f"tell {name}.db r.csv")
        assert list(Campaign.open(f"{name}.db").export())[1:3] == BOTH


def rounds_of_four(count):
    rng, number = np.random.default_rng(0), np.repeat(np.arange(count), 4)
    y = np.tile([0, 1, 2, 3], count) + rng.normal(0, 0.7, count)[number]
    y += rng.normal(0, 0.3, len(y))
    return told(pd.DataFrame({"kind": list("abcd") * count, "round": number + 1, "y": y}))


def test_hundreds_of_rounds_each_keep_their_shift_out_of_the_noise():
    campaign = rounds_of_four(600)
    assert campaign.recommend()["noise_var"][0] ** 0.5 == pytest.approx(0.3, abs=0.03)
    assert len(campaign.block_shifts()) == 600


@pytest.mark.parametrize("count", [10, 12])
def test_rounds_share_a_shift_only_past_the_limit_and_with_a_note(monkeypatch, count):
    monkeypatch.setattr(blocks, "MAX_BLOCKS", 10)
    campaign = rounds_of_four(count)
    assert len(campaign.block_shifts()) == 10
    assert ("room for only 10 shifts" in " ".join(campaign.notes())) == (count > 10)
