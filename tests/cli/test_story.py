"""Whole campaigns through the command line."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from tests.cli.commands import run, table, write
from tests.helpers import ROOT, SAMPLES


def fill(name, number):
    """Simulated: best at pH 7.2 and 18 of ammonium, with a shift for each plate."""
    sheet, rng = pd.read_csv(name), np.random.default_rng(number)
    truth = 30 - 2 * (sheet["pH"] - 7.2) ** 2 - 0.03 * (sheet["ammonium"] - 18) ** 2
    sheet["area"] = (truth + 2 * np.sin(3 * sheet["plate"]) + rng.normal(0, 0.5, len(sheet))).round(
        1
    )
    sheet.to_csv(name, index=False)
    return sheet


def test_plates_a_control_a_typo_a_wider_range_and_a_confirming_round():
    shutil.copytree(ROOT / "examples", "examples")
    run("init examples/plates.toml trial.db")
    run("ask trial.db --run-sheet -o 1.csv")
    sheet = fill("1.csv", 1)
    controls = sheet.query("pH == 5.5 and ammonium == 0")
    assert sheet["plate"].value_counts().tolist() == [12] * 3 and controls["plate"].tolist() == [
        1,
        2,
        3,
    ]
    assert not sheet.duplicated(["plate", "pH", "ammonium"]).any()
    slip = sheet.loc[sheet["area"].idxmax()]
    sheet.assign(
        area=sheet["area"].mask(sheet["id"] == slip["id"], 10 * slip["area"]), note="ok"
    ).to_csv("typo.csv", index=False)
    assert slip["id"] in run("tell trial.db typo.csv").stderr
    for command in ("best trial.db", "ask trial.db --run-sheet -o 2.csv"):
        assert f"1 wild value. {slip['id']}" in run(command).stderr
    assert "1 corrected" in run("tell trial.db 1.csv --correct").stderr
    fill("2.csv", 2)
    run("tell trial.db 2.csv")
    assert "edge of the range of pH" in run("best trial.db").stderr

    assert "Changed factors.pH" in run("amend trial.db examples/wider.toml").stderr
    for number, more in ((3, ""), (4, ""), (5, "--confirm --budget 24")):
        before = set(map(tuple, table("export trial.db")[["pH", "ammonium"]].to_numpy()))
        run(f"ask trial.db --run-sheet -o {number}.csv {more}")
        sheet = fill(f"{number}.csv", number)
        run(f"tell trial.db {number}.csv")
    assert len(sheet) == 24 and set(map(tuple, sheet[["pH", "ammonium"]].to_numpy())) <= before

    best = table("best trial.db")
    leaders = table("rank trial.db")
    said = run("best trial.db").stderr
    assert abs(best["pH"][0] - 7.2) < 0.5 and abs(best["mean"][0] - 30) < 1.5
    assert list(leaders) == ["pH", "ammonium", "n", "mean", "sem", "noise_var", "p_best"]
    low, high = map(
        float, re.search(r"Against the control.*interval (\S+) to (\S+)\)", said).groups()
    )
    assert (
        low <= 15.3 < high < low + 3
        and "likely to gain more than" in said
        and "with the plate" in said
    )
    assert "After round 2: amend factors.pH" in run("status trial.db").stderr
    run("report trial.db")
    page = Path("trial.html").read_text("utf-8")
    assert all(
        part in page
        for part in ("Leaders", "Which factors matter", "Shifts between", "Against the control")
    )


def test_case_23_only_the_live_results_of_an_export_count():
    write('budget = 4 / response = "y" / [factors] / x = {levels = [1, 2]}', "c.toml")
    run("init c.toml")
    write("id,x,y / a,1,10 / b,1,12 / c,2,5 / d,2,99")
    run("tell c.db r.csv")
    write("id,x,y / a,1,20")
    run("tell c.db r.csv --correct")
    write("x,m,s / 2,8,1")
    run("tell c.db r.csv --response m --sd s --count 2")
    run("exclude c.db d --reason dropped")
    run("ask c.db")
    run("export c.db -o all.xlsx")
    read = table("inspect all.xlsx --factors x --response y")
    assert read[["n", "mean"]].to_numpy().tolist() == [[2, 16], [3, 7]]
    assert "Read 5 values" in run("suggest all.xlsx --factors x --response y --budget 4").stderr


def test_a_stored_campaign_has_the_new_options_off_and_status_says_how_to_turn_them_on():
    shutil.copy(SAMPLES / "open-sheet-v1.db", "c.db")
    assert "robust = true" in run("status c.db").stderr
    for command in ("export", "best", "rank", "ask --pending"):
        run(f"{command} c.db")
    assert Path("c.db").read_bytes() == (SAMPLES / "open-sheet-v1.db").read_bytes()
    write("robust = true", "on.toml")
    run("amend c.db on.toml")
    assert "as it stands" not in run("status c.db").stderr


def test_case_33_messages_count_in_plain_words():
    write('budget = 1 / response = "y" / [factors] / x = {levels = [1]}', "c.toml")
    run("init c.toml")
    said = run("ask c.db -o s.csv").stderr + run("ask c.db").stderr
    write("x,y / 1,2")
    said += run("inspect r.csv --factors x --response y").stderr
    assert all(words in said for words in ("1 row ", "1 replicate.", "1 value at 1 condition;"))
