"""A word such as PENDING in place of a result is a run that was not made yet."""

import math

import pandas as pd
import pytest

from bts_red import Campaign
from tests.cli.commands import run, table, write
from tests.cli.test_plates import VALUES, grid, save, start

READ = "r.csv --factors kind --response y"


def campaign(**settings):
    return Campaign({"x": {"low": 0, "high": 1}}, response="y", budget=4, **settings)


@pytest.mark.parametrize("word", ["PENDING", "TBD", "t.b.d.", "(pending)", "Not run yet"])
def test_a_pending_result_is_read_as_a_blank_with_a_note(word):
    write(f"kind,y / a,{word} / b,2 / b,4 / c,5")
    assert table(f"inspect {READ}")["n"].tolist() == [0, 2, 1]
    assert f"read {word!r} in 'y' as not run yet" in run(f"inspect {READ}").stderr


def test_a_pending_result_is_no_failure_to_the_model():
    rows = "kind,y / a,1 / a,2 / b,3 / b,4 / c,{0} / c,{0} / c,{0}"
    write(rows.format(""))
    blank = run(f"suggest {READ} --budget 9")
    write(rows.format("TBD"))
    marked = run(f"suggest {READ} --budget 9")
    assert marked.stdout == blank.stdout and marked.stderr.endswith(blank.stderr)


def test_a_summary_or_a_covariate_may_be_pending_with_its_result():
    write("kind,y,sd,n,age / a,1,0.5,3,7 / b,TBD,TBD,TBD,TBD")
    assert table(f"inspect {READ} --sd sd --count n --covariate age")["n"].tolist() == [3, 0]


def test_a_pending_run_stays_pending_until_its_result_is_told():
    trial = campaign(limits={"z": {"max": 1}})
    sheet = trial.ask(run_sheet=True)
    trial.tell(sheet.assign(y=[1.0, "TBD", "NA", "pending"], z=[0, math.nan, 0, 0]))
    assert trial.status()[["done", "failed", "pending"]].values.tolist() == [[1, 1, 2]]
    assert trial.tell(sheet.assign(y=[1.0, 2.0, "NA", 3.0], z=0))["added"] == 2


def test_a_pending_row_that_was_never_planned_is_not_stored_as_a_failure():
    trial = campaign(limits={"z": {"max": 1}})
    counts = trial.tell(pd.DataFrame({"x": [0, 1], "y": [1, "TBD"], "z": [0, math.nan]}))
    assert (counts["added"], counts["failed"]) == (1, 0)


def test_the_users_own_meaning_of_the_word_wins():
    trial = campaign()
    assert trial.tell(trial.ask(run_sheet=True).assign(y="TBD"), read_as={"TBD": "NA"})["failed"]


def test_a_well_of_a_grid_may_be_pending():
    start(24)
    values = VALUES.astype(object)
    values[1, 2] = "PENDING"
    save("r.csv", grid(values))
    assert "23 added, 0 failed" in run("tell c.db r.csv").stderr
