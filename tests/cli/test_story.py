"""Whole campaigns through the command line."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from tests.cli.commands import run, table, write
from tests.helpers import ROOT, SAMPLES


def truth(frame):
    """Best, at 30, at pH 7.2 and 18 of ammonium."""
    return 30 - (frame["pH"] - 7.2) ** 2 - 0.03 * (frame["ammonium"] - 18) ** 2


def read_plates(number, slip=False):
    """A simulated reader's export of the open plates, which differ and are low on their edges."""
    sheet, rng = table("ask trial.db --pending --run-sheet"), np.random.default_rng(number)
    row, column = sheet["well"].str[0], sheet["well"].str[1:].astype(int)
    edge = row.isin(["A", "D"]) | column.isin([1, 6])
    mean = truth(sheet) + 1.5 * np.sin(2 * sheet["plate"]) + np.where(edge, -1, 2)
    values = rng.normal(mean, 0.5).round(1)
    cells = pd.Series(values, dtype=object).mask(values > 32, "OVRFLW")
    if slip:
        cells[9] = round(10 * values[9])
    lines = ["Software Version\t3.1", ""]
    for plate, wells in sheet.assign(row=row, column=column, cell=cells).groupby("plate"):
        grid = wells.pivot(index="row", columns="column", values="cell").rename_axis(None)
        lines += [f"Plate {plate}", grid.to_csv(sep="\t")]
    Path(f"reader{number}.txt").write_text("\n".join(lines), "utf-8")
    return sheet


def test_a_plate_campaign_with_an_edge_effect_a_slip_and_values_over_range():
    shutil.copytree(ROOT / "examples", "examples")
    run("init examples/plates.toml trial.db")
    run("ask trial.db --run-sheet -o 1.xlsx")
    sheet = read_plates(1, slip=True)
    assert sheet.query("ammonium == 0")["plate"].tolist() == [1, 1, 2, 2]
    Path("slip.txt").write_text(Path("reader1.txt").read_text("utf-8"), "utf-8")
    read_plates(1)
    over = '--read-as "OVRFLW=>32"'
    assert f"well B4 ({sheet['id'][9]})" in run(f"tell trial.db slip.txt {over}").stderr
    assert f"1 wild value. {sheet['id'][9]}" in run("best trial.db").stderr
    assert "1 corrected" in run(f"tell trial.db reader1.txt {over} --correct").stderr

    for number, more in ((2, ""), (3, ""), (4, ""), (5, "--confirm --budget 24")):
        if number == 3:
            assert "edge of the range of pH" in run("best trial.db").stderr
            assert "high from 6.5 to 8.5" in run("amend trial.db examples/wider.toml").stderr
        before = set(map(tuple, table("export trial.db")[["pH", "ammonium"]].to_numpy()))
        run(f"ask trial.db {more}")
        sheet = read_plates(number)
        assert (
            "; 0 pending" in run(f"tell trial.db reader{number}.txt {over * (number < 3)}").stderr
        )
    assert len(sheet) == 24 and set(map(tuple, sheet[["pH", "ammonium"]].to_numpy())) <= before

    best, said = table("best trial.db --interval 0.95"), run("best trial.db").stderr
    assert best["low"][0] < truth(best)[0] < best["high"][0] and truth(best)[0] > 29.75
    edge = float(re.search(r"on the edge are (\S+) lower", said)[1])
    low, high = map(float, re.search(r"the control.*interval (\S+) to (\S+)\)", said).groups())
    assert 2.6 < edge < 3.4 and low < truth(best)[0] - 17.39 < high < low + 2
    assert "known only to lie above" in said and "with the plate" in said
    assert ">32" in table("export trial.db")["signal"].tolist()
    run("report trial.db")
    page = Path("trial.html").read_text("utf-8")
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[0] == "What to do next" and "Residuals by place" in headings
    assert "After round 2, the factor pH changed: high from 6.5 to 8.5." in page and "ω" not in page
    assert "Round 5 ran only conditions that were tested before." in said
    leaders = re.search(r"the best is one of these (\d+)", page)[1]
    assert f"<p>{leaders} of the " in page


def test_only_the_live_results_of_an_export_count():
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


def test_messages_count_in_plain_words():
    write('budget = 1 / response = "y" / [factors] / x = {levels = [1]}', "c.toml")
    run("init c.toml")
    said = run("ask c.db -o s.csv").stderr + run("ask c.db").stderr
    write("x,y / 1,2")
    said += run("inspect r.csv --factors x --response y").stderr
    assert all(words in said for words in ("1 row ", "1 replicate.", "1 value at 1 condition;"))
