"""`family` and `interval` in campaigns, on the command line and under Ax."""

import io
import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from click.testing import CliRunner

import bts_red.ax
from bts_red import Campaign
from bts_red.cli import main
from tests.ax.clients import LINE, make_client
from tests.helpers import SAMPLES

FACTORS = {"x": {"low": 0, "high": 1}}


def results():
    x, rng = np.linspace(0, 1, 12).repeat(8), np.random.default_rng(0)
    return pd.DataFrame(
        {"x": x, "seeds": rng.poisson(0.3 + 5 * x), "mass": rng.lognormal(2 * x, 0.8)}
    )


def told(**options):
    campaign = Campaign(
        FACTORS, response="seeds", limits={"mass": {"max": 50}}, budget=9, **options
    )
    campaign.tell(results())
    return campaign


def said(campaign):
    return [note.split(",")[0] for note in campaign.notes() if "modelled as" in note]


def test_a_note_names_each_chosen_family_and_a_setting_overrides_it(tmp_path):
    campaign = told(path=tmp_path / "c.db")
    assert said(campaign) == [
        "seeds is modelled as a count",
        "mass is modelled as positive and skewed",
    ]
    campaign.amend(family={"mass": "normal"})
    assert said(Campaign.open(tmp_path / "c.db")) == ["seeds is modelled as a count"]
    campaign.amend(family={"seeds": "normal"})
    assert campaign.ranking().equals(told(family="normal").ranking()) and said(campaign) == []


def test_intervals_come_on_request_for_each_response_and_keep_to_the_bound():
    campaign = told()
    assert "low" not in campaign.recommend() and "low" not in campaign.ranking()
    ranks = campaign.ranking(interval=0.999)
    for prefix in ("", "mass_"):
        low, mean, high = (ranks[prefix + key] for key in ("low", "mean", "high"))
        assert (low > 0).all() and (high - mean > mean - low).all() and (mean > low).all()
    assert campaign.recommend(interval=0.999)["low"][0] == pytest.approx(ranks["low"][0])


def test_a_bad_family_is_refused_and_a_value_outside_one_is_named():
    with pytest.raises(ValueError, match="`family` names 'sedes'"):
        told(family={"sedes": "count"})
    with pytest.raises(ValueError, match="`family.mass` must be one of"):
        told(family={"mass": "gamma"})
    campaign = told(family="positive")
    campaign.tell(pd.DataFrame({"id": ["blank"], "x": [0.0], "seeds": [1], "mass": [-0.1]}))
    with pytest.raises(ValueError, match="got -0.1 in 'mass' at BLANK"):
        campaign.ask()
    campaign.exclude("blank", reason="below the blank")
    assert campaign.ask()["n"].sum() == 9


def test_the_command_line_takes_a_family_and_gives_intervals(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(main, line.split())

    monkeypatch.chdir(tmp_path)
    results().to_csv("r.csv", index=False)
    suggest = "suggest r.csv --factors x --response seeds --budget 9"
    assert "as a count" in run(suggest).stderr
    for flag in ("--family normal", "--family SEEDS=normal"):
        assert (done := run(f"{suggest} {flag}")).exit_code == 0 and "as a count" not in done.stderr
    assert "--family must be one of" in run(f"{suggest} --family gamma").stderr
    (tmp_path / "c.toml").write_text(
        'budget = 9\nresponse = "seeds"\n[factors]\nx = {low = 0, high = 1}'
    )
    run("init c.toml --family normal")
    run("tell c.db r.csv")
    for command in ("best", "rank"):
        row = pd.read_csv(io.StringIO(run(f"{command} c.db --interval 0.95").stdout)).iloc[0]
        assert row["high"] - row["low"] == pytest.approx(3.92 * row["sem"], rel=1e-3)


def test_ax_chooses_a_family_keeps_a_given_one_and_gives_intervals(tmp_path):
    def played(**options):
        client, rng = make_client(LINE, "y", budget=60, **options), np.random.default_rng(0)
        for index, (parameters, n) in bts_red.ax.get_next_batch(client).items():
            bts_red.ax.complete_replicates(client, index, rng.random(n) < parameters["x"])
        client.save_to_json_file(path := str(tmp_path / "client.json"))
        return Client.load_from_json_file(path)

    client = played()
    best, ranks = (f(client, interval=0.99) for f in (bts_red.ax.recommend, bts_red.ax.ranking))
    assert 0 < best.low < best.mean < best.high < 1 and ranks["high"][0] == pytest.approx(best.high)
    assert any("as a proportion" in note for note in bts_red.ax.notes(client))
    assert bts_red.ax.recommend(played(family={"y": "normal"}), interval=0.99).high > 1


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_gets_the_default_family_and_reports_only_what_is_amended(tmp_path, version):
    path = shutil.copy(SAMPLES / f"open-sheet-v{version}.db", tmp_path)
    campaign = Campaign.open(path)
    before = campaign.export()
    campaign.amend(budget=20)
    assert campaign.changes()["subject"].tolist() == ["budget"] and campaign.export().equals(before)
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (4,)
        (settings,) = file.execute("SELECT json FROM settings").fetchone()
    assert json.loads(settings)["options"]["family"] == "auto"
