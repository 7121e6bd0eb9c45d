import re
import zipfile
from pathlib import Path

import pytest
from openpyxl import Workbook

from tests.cli.commands import run, table, write

READ = "inspect r.xlsx --factors x --response y"


def workbook(rows, change=lambda sheet: None):
    book = Workbook()
    for row in [("x", "y"), *rows]:
        book.active.append(row)
    change(book.active)
    book.save("r.xlsx")


def test_a_row_of_dashes_holds_units():
    write("pH,N,area / -,-, / 5,10,3.1")
    assert "row 2, which holds units" in run("inspect r.csv --factors pH,N --response area").stderr
    write("trt,y / -,- / -,2 / +,3")
    assert table("inspect r.csv --factors trt --response y")["n"].tolist() == [1, 1]


def test_a_summary_row_under_the_data_is_named():
    write("dose,y / 1,2 / 2,5 / / ,4.5")
    said = run("inspect r.csv --factors dose --response y", 1).stderr
    assert "row 5" in said and "summary row" in said and "merged" not in said


@pytest.mark.parametrize("stale", [True, False])
def test_a_zero_that_was_never_computed_is_refused(stale):
    workbook([("a", "=1-1"), ("b", 2)])
    with zipfile.ZipFile("r.xlsx") as source:
        parts = {name: source.read(name) for name in source.namelist()}
    with zipfile.ZipFile("r.xlsx", "w") as target:
        for name, part in parts.items():
            part = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", part)
            target.writestr(name, part if stale else part.replace(b' fullCalcOnLoad="1"', b""))
    if stale:
        assert "formula with no saved result" in run(READ, 1).stderr
    else:
        assert table(READ)["mean"].tolist() == [0, 2]


@pytest.mark.parametrize("first", [("a", "#DIV/0!"), ("#REF!", 1), ("#N/A", 1)])
def test_an_error_cell_is_named(first):
    workbook([first, ("b", 2), ("c", 3), ("b", 4)])
    assert re.search("row 2, column.*spreadsheet's error", run(READ, 1).stderr)


def test_a_hidden_row_gets_a_note_and_a_stray_percentage_an_error():
    workbook([("a", 1), ("b", 2)], lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True))
    assert "1 hidden row like any other (3)" in run(READ).stderr
    workbook(
        [("a", 0.1), ("a", 11), ("b", 20)],
        lambda sheet: setattr(sheet["B2"], "number_format", "0%"),
    )
    assert "row 2, column 'y': it shows as 10%" in run(READ, 1).stderr


def test_full_width_digits_are_numbers_but_powers_are_not():
    write("x,y / １,２．５ / 2,－３")
    assert table("inspect r.csv --factors x --response y")["mean"].tolist() == [2.5, -3]
    write("x,y / 1,2 / 2,10²")
    run("inspect r.csv --factors x --response y", 1)


@pytest.mark.parametrize(
    ("encoding", "end", "space"),
    [
        ("cp1252", "\r\n", " "),
        ("utf-8", "\r", " "),
        ("utf-16", "\n", "\xa0"),
        ("cp1252", "\n", "\xa0"),
    ],
)
def test_settings_are_read_as_editors_save_them(encoding, end, space):
    text = 'budget = 4\nresponse = "Größe"\n[factors]\nx = { low = 1, high = 2 }\n'
    Path("c.toml").write_bytes(text.replace("\n", end).replace(" ", space).encode(encoding))
    run("init c.toml")
    assert list(table("ask c.db --run-sheet")) == ["id", "x", "Größe"]
