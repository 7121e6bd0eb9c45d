from pathlib import Path

import pandas as pd
import pytest

from bts_red.cli import main
from tests.campaign.campaigns import make
from tests.cli.commands import run, table
from tests.helpers import run_python

RESULTS = "dose,kind,y\n1,a,1\n1,a,2\n5,b,4\n5,b,-1\n9,a,3\n9,a,2\n"
SETTINGS = """
budget = 8
response = "y"
[factors]
dose = {low = 1, high = 9, step = 0.5}
kind = {categories = ["a", "b"]}
"""
READ = "r.csv --factors dose,kind --response y"


@pytest.fixture(autouse=True)
def folder(scratch):
    Path("r.csv").write_text(RESULTS)
    Path("c.toml").write_text(SETTINGS)


def test_inspect_prints_plain_csv_and_keeps_messages_apart():
    result = run(f"inspect {READ} --missing=-1")
    assert result.stdout.splitlines()[::2] == ["dose,kind,n,mean,sd", "5,b,1,4.0,"]
    assert "5 values at 3 conditions; 1 missing" in result.stderr


def test_suggest_says_what_it_inferred_and_takes_overrides():
    line = f"suggest {READ} --budget 20"
    result = run(line)
    assert "dose: whole numbers from 1 to 9" in result.stderr and result.stdout == run(line).stdout
    batch = table(f"{line} --range dose=2:3:0.25 --setup-cost 2")
    assert set(batch["dose"]) <= {2, 2.25, 2.5, 2.75, 3} and (batch["n"] + 2).sum() == 20
    assert set(table(f"{line} --levels dose")["dose"]) <= {1, 5, 9}


def test_a_campaign_goes_through_a_half_filled_workbook():
    run("init c.toml")
    run("tell c.db r.csv")
    run("ask c.db --run-sheet -o sheet.xlsx")
    sheet = pd.read_excel("sheet.xlsx")
    sheet.assign(y=[1.5, "n.d.", 2.5, *[None] * 5]).to_excel("sheet.xlsx", index=False)
    assert (
        "2 added, 1 failed, 0 corrected, 0 unchanged; 5 pending"
        in run("tell c.db sheet.xlsx").stderr
    )
    assert "3 unchanged" in run("tell c.db sheet.xlsx").stderr
    assert table("ask c.db --pending")["n"].sum() == 5
    assert table("status c.db")["done"].tolist() == [6, 2]
    assert list(table("--device cpu best c.db")) == ["dose", "kind", "mean", "sem", "noise_var"]
    assert len(table("export c.db")) == 14


def test_init_reads_candidates_from_a_file():
    Path("list.csv").write_text("dose;kind\n1,5;a\n2,5;b\n")
    Path("c.toml").write_text('budget = 8\nresponse = "y"\ncandidates = "list.csv"\n')
    run("init c.toml")
    assert table("ask c.db").to_numpy().tolist() == [[1.5, "a", 4], [2.5, "b", 4]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("init c.toml r.csv", "already exists"),
        ("ask c.db -o r.csv", "already exists"),
        ("export c.db -o c.db --force", "this command's input"),
        ("report c.db -o r.csv", "already exists"),
        (f"suggest {READ} --budget 9 -o c.toml", "already exists"),
        (f"suggest {READ} --budget 0", "--budget must"),
        (f"suggest {READ} --budget 9 --device gpu", "--device must"),
        ("inspect r.csv --factors dose --response area", "no column 'area'"),
        ("init r.csv", "not valid UTF-8 TOML"),
        ("status r.csv", "not a"),
        ("best c.db", "no successful result"),
    ],
)
def test_mistakes_get_a_message_and_change_no_file(line, message):
    run("init c.toml")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(line, code=1).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("command", ["", *main.commands])
def test_every_help_has_an_example(command):
    assert f"  bts-red {command}" in run(f"{command} --help").stdout


@pytest.mark.parametrize(
    "line",
    [
        "--help",
        "--version",
        f"inspect {READ}",
        "init c.toml d.db",
        "status c.db",
        "export c.db",
        "tell c.db r.csv",
        "ask c.db --pending",
    ],
)
def test_quick_commands_do_not_import_torch(line):
    run("init c.toml")
    imports = run_python("-X", "importtime", "-m", "bts_red", *line.split()).stderr
    assert "click" in imports and "torch" not in imports
    assert "threadpoolctl" not in imports


def test_a_report_plots_a_factor_whose_name_has_a_comma(monkeypatch):
    asked = []
    monkeypatch.setattr(
        "bts_red.report.write_report", lambda *_, factors, **__: asked.extend(factors)
    )
    make({name: {"low": 0, "high": 1} for name in ("temp, C", "pH")}, path="c.db")
    run(["report", "c.db", "--factors", "temp, C,pH"])
    assert asked == ["temp, C", "pH"]
