"""None and tuples among a factor's categories."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bts_red import Campaign
from bts_red.report import write_report
from tests.campaign.campaigns import make
from tests.cli.commands import run, write

DEPTHS, LAYERS = [3, None], [(64,), (64, 64), (8, ("relu", None))]
FACTORS = {"depth": {"categories": DEPTHS}, "layers": {"categories": LAYERS}}


def score(parameters, seed):
    best = (parameters["depth"] is None) + (parameters["layers"] == (64, 64))
    return best + np.random.default_rng(seed).normal(0, 0.05)


def conditions(frame):
    return list(zip(frame["depth"], frame["layers"]))


def test_they_are_stored_and_reach_the_function_the_frames_and_the_report_as_given(tmp_path):
    make(FACTORS, path=tmp_path / "c.db")
    campaign, calls = Campaign.open(tmp_path / "c.db"), []
    best = campaign.run(lambda p, seed: calls.append(p) or score(p, seed), rounds=2, progress=False)
    assert {p["depth"] for p in calls} == set(DEPTHS)
    assert {p["layers"] for p in calls} == set(LAYERS)
    assert conditions(best) == [(None, (64, 64))]
    assert conditions(campaign.export()) == [(p["depth"], p["layers"]) for p in calls]
    assert conditions(campaign.ask(fixed={"depth": None, "layers": (64,)})) == [(None, (64,))]
    campaign.tell(best[["depth", "layers"]].assign(y=-40.0))
    write_report(campaign, tmp_path / "r.html")
    wild = (tmp_path / "r.html").read_text().partition("<h2>Wild values")[2]
    assert "<td>None</td><td>(64, 64)</td>" in wild


def test_a_sheet_comes_back_whole_with_or_without_ids_and_through_pandas(caplog):
    for change in (
        lambda sheet: sheet,
        lambda sheet: sheet.drop(columns="id"),
        lambda sheet: pd.read_csv(io.StringIO(sheet.drop(columns="id").to_csv(index=False))),
    ):
        assert "read blanks" not in caplog.text
        campaign = make(FACTORS)
        sheet = campaign.ask(run_sheet=True).assign(y=1.0)
        campaign.tell(change(sheet))
        assert campaign.pending().empty and conditions(campaign.export()) == conditions(sheet)
    assert "read blanks in 'depth' as the category None" in caplog.text
    for export in (campaign.export(), pd.read_csv(io.StringIO(campaign.export().to_csv()))):
        (other := make(FACTORS)).tell(export)
        assert_frame_equal(other.export().iloc[:, :11], campaign.export())


def test_none_under_an_id_changes_the_plan_and_a_blank_does_not():
    campaign = make(FACTORS)
    sheet = campaign.ask(run_sheet=True, fixed={"depth": 3})[:2]
    campaign.tell(sheet.assign(y=1.0, depth=pd.Series([None, math.nan], dtype=object)))
    assert campaign.export()["depth"][:2].tolist() == [None, 3]
    campaign = make({"depth": FACTORS["depth"]})
    campaign.tell(pd.DataFrame({"id": ["a", "b"], "depth": [None, 3], "y": 1.0}))
    assert campaign.export()["depth"].tolist() == [None, 3]


@pytest.mark.parametrize("when", [(64, 64), [(64, 64)]])
def test_none_is_told_from_a_factor_that_does_not_apply(when):
    depth = {"categories": DEPTHS, "when": {"layers": when}}
    campaign, calls = make({"depth": depth, "layers": {"categories": LAYERS[:2]}}), []
    campaign.run(lambda p: calls.append(p) or len(calls), rounds=1, progress=False)
    assert {"layers": (64,)} in calls and {"depth": None, "layers": (64, 64)} in calls
    campaign.tell(pd.DataFrame({"depth": None, "layers": LAYERS[:2], "y": 1.0}))
    blank, none = campaign.export()["depth"][-2:]
    assert math.isnan(blank) and none is None


def test_controls_formulas_and_candidates_take_them():
    rule = "(layers == (64, 64)) + (depth == None) <= 1"
    batch = make(FACTORS, constraints=[rule], controls=[{"depth": None, "layers": (1, 2)}]).ask()
    assert (None, (1, 2)) in conditions(batch) and (None, (64, 64)) not in conditions(batch)
    rows = pd.DataFrame({"depth": DEPTHS, "layers": LAYERS[:2]})
    campaign = make({"depth": FACTORS["depth"]}, candidates=rows)
    campaign.amend(budget=6)
    assert conditions(campaign.ask()) == [(3, (64,)), (None, (64, 64))]


def test_an_amendment_adds_keeps_and_retires_them():
    campaign = make({"layers": FACTORS["layers"]})
    campaign.tell(pd.DataFrame({"layers": LAYERS, "y": [1.0, 2, 3]}))
    added = {"categories": DEPTHS, "past": None}
    campaign.amend(factors={"depth": added, "layers": {"categories": [(64,), (9, 9)]}})
    assert "to (64,), (9, 9)" in campaign.changes()["detail"][0]
    campaign.amend(factors={"depth": {"categories": ["None", 5]}})
    assert set(campaign.ask()["depth"]) == {None, 5}
    campaign.amend(factors={"depth": {"categories": [5]}})
    assert conditions(campaign.export())[:3] == [(None, layers) for layers in LAYERS]


@pytest.mark.parametrize("values", [[None, "None"], [(1, 2), [1, 2]], [(1, math.nan)], [({},)]])
def test_categories_that_a_sheet_could_not_hold_or_tell_apart_are_refused(values):
    with pytest.raises(ValueError, match="`a.categories` must list distinct"):
        make({"a": {"categories": values}})


def test_the_command_line_writes_and_reads_them_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    campaign = make(FACTORS, path="c.db", plate="3x4")
    run("ask c.db --run-sheet --fix depth=None --fix layers=(64,64) -o sheet.xlsx")
    sheet = pd.read_excel("sheet.xlsx", keep_default_na=False)
    assert set(conditions(sheet)) == {("None", "(64, 64)")}
    write('depth,layers,y / None,"[64, 64]",2 / none,"(64,64)",2.1 / 3,"(64,)",1 / 3,"(64,)",1.1')
    run("tell c.db r.csv")
    assert campaign.pending()["n"].tolist() == [10]
    for command in ("best", "rank", "export"):
        assert 'None,"(64, 64)"' in run(f"{command} c.db").stdout
