"""Grids, layouts and the other ways of the bench, through the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from tests.cli.commands import run, table, write
from tests.tables.test_grids import VALUES, grid, text

DOSES = np.tile([1, 2, 3], (4, 2))
MEANS = [VALUES[dose == DOSES].mean() for dose in (1, 2, 3)]
WELLS = [f"{row}{column}" for row in "ABCD" for column in range(1, 7)]


def save(name, *grids):
    Path(name).write_text(text([row for each in grids for row in each]), "utf-8")


def start(budget=48, more=""):
    write(
        f'budget = {budget} / response = "y" / plate = "4x6" / {more} / [factors] / '
        "x = {low = 0, high = 1}",
        "c.toml",
    )
    run("init c.toml")
    run("ask c.db --run-sheet -o sheet.xlsx")


def stored(plate, name="y"):
    return table("export c.db").query(f"plate == {plate}").set_index("well")[name][WELLS].tolist()


@pytest.mark.parametrize("line", ["r.csv --layout table.csv", "r.csv --layout map.csv", "all.csv"])
def test_a_grid_is_read_with_any_kind_of_layout(line):
    save("r.csv", [["Reader"]], grid())
    save("map.csv", grid(DOSES, "dose"))
    save("all.csv", grid(corner="od"), [[]], grid(DOSES, "Dose"))
    pd.DataFrame({"Well": WELLS, "dose": DOSES.ravel()})[::-1].to_csv("table.csv", index=False)
    read = table(f"inspect {line} --factors dose --response od").sort_values("dose")
    assert read["mean"].tolist() == MEANS and read["n"].tolist() == [8] * 3
    said = run(f"suggest {line} --factors dose --response od --budget 4").stderr
    assert "Best so far: dose = " in said and "95% interval" in said


def test_a_wide_table_that_looks_like_a_grid_is_still_a_table():
    write("kind,1,2,3 / A,1,2,3 / B,4,5,6 / C,7,8,9")
    assert table("inspect r.csv --factors kind --response 1,2,3")["mean"].tolist() == [2, 5, 8]
    assert "no column '4'" in run("inspect r.csv --factors kind --response 1,4", code=1).stderr


def test_a_workbook_shows_each_plate_as_a_map_and_can_still_be_told():
    start()
    book, sheet = load_workbook("sheet.xlsx"), pd.read_excel("sheet.xlsx")
    assert book.sheetnames[1:] == ["plate 1", "plate 2"]
    assert book["plate 2"]["D3"].value == sheet.query("plate == 2 and well == 'B3'")["x"].item()
    book.worksheets[0]["E2"] = 7
    book.save("sheet.xlsx")
    assert "1 added" in run("tell c.db sheet.xlsx").stderr


def test_grids_go_onto_the_open_plates_and_never_twice():
    start(72)
    first, second, third = np.random.default_rng(0).normal(9, 1, (3, 4, 6)).round(2)
    save("two.csv", [["Plate ID: 002"], ["OD"]], grid(second), [["Plate 1"], ["OD"]], grid(first))
    save("one.csv", [["Plate 1"]], grid(third))
    save("again.csv", grid(third - 0.04))
    assert "await results are 1, 2, 3" in run("tell c.db one.csv", code=1).stderr
    run("tell c.db one.csv --plate 3")
    assert "24 unchanged" in run("tell c.db one.csv").stderr
    assert "told for plate 3" in run("tell c.db one.csv --plate 1", code=1).stderr
    assert "48 added" in run("tell c.db two.csv").stderr
    assert [stored(k) for k in (1, 2, 3)] == [list(v.ravel()) for v in (first, second, third)]
    run("ask c.db --budget 24")
    assert "much like what was told for plate 3" in run("tell c.db again.csv", code=1).stderr
    save("new.csv", [["Plate 1"]], grid())
    assert "--plate 4" in run("tell c.db new.csv --correct", code=1).stderr
    assert "as plate 4" in run("tell c.db new.csv").stderr


def test_a_late_reading_does_not_go_to_the_next_rounds_plate():
    start(24, "covariates = ['od']")
    save("od.csv", grid(VALUES[::-1], "od"))
    save("r.csv", [["Plate 1"]], grid())
    run("tell c.db od.csv")
    run("ask c.db --discard-pending")
    assert "plate 1 has no such results either" in run("tell c.db r.csv", code=1).stderr
    run("tell c.db r.csv --plate 1")
    assert (stored(1), stored(1, "od")) == (list(VALUES.ravel()), list(VALUES[::-1].ravel()))


def test_a_layouts_plates_are_matched_by_the_grids_titles():
    save("r.csv", [["Plate 2"]], grid(VALUES + 100), [["Plate 1"]], grid())
    wells = pd.DataFrame({"plate": np.repeat(["P1", "P2"], 24), "well": WELLS * 2})
    wells.assign(kind=wells["plate"]).to_csv("map.csv", index=False)
    assert table("inspect r.csv --layout map.csv --factors kind")["mean"].tolist() == [12, 112]


def test_of_several_readings_the_user_chooses():
    start(24, "limits = {haze = {max = 99}}")
    save("r.csv", [["450 nm"]], grid(), [["600 nm"]], grid(2 * VALUES))
    assert "Say which of ['y', 'haze']" in run("tell c.db r.csv", code=1).stderr
    said = run("tell c.db r.csv --response y", code=1).stderr
    assert "(2) '600 nm' at row 8" in said and "--grid N" in said
    assert "24 pending" in run("tell c.db r.csv --response haze --grid 2").stderr
    assert "0 pending" in run("tell c.db r.csv --response 'y,450 nm'").stderr
    assert stored(1, "haze") == [2 * value for value in stored(1)] == list(2 * VALUES.ravel())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((8, 12)), "r.csv, row 2: well A7 is outside this campaign's plate of 4x6"),
        (np.ones((2, 3)), "is outside the grid at row 1 of r.csv"),
        (np.where(VALUES < 12, "1", ""), "This grid does not fit the run sheet of plate 1"),
        (np.full((4, 6), "OVRFLW"), "r.csv, row 2, well A"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused_and_stores_nothing(values, message):
    start(12)
    save("r.csv", grid(values))
    assert message in run("tell c.db r.csv", code=1).stderr
    assert table("status c.db")["pending"].tolist() == [12]


def test_a_fields_rows_and_columns_are_allowed_for():
    rng, (row, column) = np.random.default_rng(0), np.indices((9, 8)).reshape(2, -1)
    kind = rng.permutation(72) % 24
    y = (kind == 7) + 2 * np.sin(column) + 0.3 * row + rng.normal(0, 0.1, 72)
    pd.DataFrame({"kind": kind, "row": row, "col": column, "y": y}).to_csv("r.csv", index=False)
    said = run("suggest r.csv --factors kind --categorical kind --response y --budget 9").stderr
    assert "Best so far: kind = 7," in said and "columns differ by up to" in said


def test_suggest_takes_counts_covariates_and_a_target():
    rng, x = np.random.default_rng(0), np.arange(11).repeat(4)
    n, age = rng.integers(30, 60, 44), rng.normal(size=44)
    k = rng.binomial(n, 1 / (1 + np.exp(3 - 0.6 * x + age)))
    pd.DataFrame({"x": x, "k": k, "n": n, "age": age}).to_csv("r.csv", index=False)
    line = "suggest r.csv --factors x --response k --budget 9 --out-of n"
    said = run(f"{line} --covariate age --target 0.5").stderr
    assert "Best so far: x = 5," in said and "for each unit of age" in said
    assert "cannot also be given as --covariate" in run(f"{line} --covariate x", code=1).stderr
    assert "r.csv, row 2, column 'age'" in run(f"{line} --out-of age", code=1).stderr


def test_not_detected_is_a_failure_with_a_warning_until_its_limit_is_given():
    write("dose,residue / " + " / ".join(["20,2.9 / 30,0.9 / 40,ND / 50,ND"] * 3))
    line = "suggest r.csv --factors dose --response residue --minimize --budget 12"
    assert all(part in run(line).stderr for part in ("dose = 30", '--read-as "ND=<0.05"'))
    assert table(f"{line} --read-as ND=<=0.05")["dose"].median() > 35


def test_a_marked_objective_beside_a_recorded_cost_is_a_failure():
    rows = [
        f"{d},{d / 10 + e if d < 60 else 'NA'},{d / 10}"
        for d in range(0, 101, 10)
        for e in (0, 0.2, -0.1)
    ]
    write(" / ".join(["dose,growth,cost", *rows]))
    line = "suggest r.csv --factors dose --response growth --limit cost<=20 --budget 20"
    assert "Best so far: dose = 50," in run(line).stderr
    assert table(line).query("dose >= 60")["n"].sum() <= 4


def test_a_blend_with_parts_of_any_precision_keeps_its_total():
    write(
        "a,b,c,d,y / 0.1111,40.5,30.2,29.189,3 / 70.25,0,20.125,9.625,4 / 25,25,25,25,6 / "
        "20.333,60.333,0,19.334,5"
    )
    batch = table("suggest r.csv --factors a,b,c,d --response y --budget 6")
    assert np.allclose(batch[list("abcd")].sum(axis=1), 100)


@pytest.mark.parametrize("more", ["", "--log dose"])
def test_doses_from_zero_are_searched_on_a_log_scale(more):
    dose = np.repeat([0, 0.001, 0.01, 0.1, 1, 10, 100], 3)
    y = np.exp(-((np.log10(dose + 1e-4) + 1.5) ** 2)) + np.tile([-0.03, 0, 0.03], 7)
    pd.DataFrame({"dose": dose, "y": y}).to_csv("r.csv", index=False)
    batch = table(f"suggest r.csv --factors dose --response y --budget 12 {more}")
    assert batch["n"][batch["dose"].between(0.005, 0.2)].sum() >= 9


def test_the_command_line_speaks_its_own_words():
    start(24)
    assert "as PDF" in run("ask c.db -o next.pdf", code=1).stderr and len(table("status c.db")) == 1
    assert "--fix names 'z'" in run("ask c.db --fix z=1", code=1).stderr
    save("r.csv", grid())
    run("tell c.db r.csv")
    run("exclude c.db R1-001 R1-002 --reason spilt")
    assert table("status c.db")[["done", "excluded"]].values.tolist() == [[22, 2]]
    sections = run("suggest --help").stdout.split("\n\n")
    assert max(section.count("\n  --") for section in sections) < 10
