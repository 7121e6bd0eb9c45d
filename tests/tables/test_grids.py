import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from bts_red.tables.grids import read_grids
from bts_red.tables.wells import STANDARD, parse_well, row_name, well_name

VALUES = np.arange(24).reshape(4, 6) + 0.5


def grid(values=VALUES, corner="", after=()):
    rows = [[row_name(r), *row, *after] for r, row in enumerate(values.tolist(), 1)]
    return [[corner, *range(1, values.shape[1] + 1)], *rows]


def text(rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in rows)


def read(tmp_path, content):
    (tmp_path / "f").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_grids(tmp_path / "f")


def numbers(found):
    return {p: float(str(cell).replace(",", ".")) for p, (cell, _) in found.cells.items() if cell}


def wells(values):
    return {(r + 1, c + 1): value for (r, c), value in np.ndenumerate(values)}


PLAIN = grid()
FORMS = {
    "a preamble and a footer": text([["Reader", 7], [], ["Results"], *PLAIN, [], ["End", 1, 2, 3]]),
    "a label after each row": text(grid(after=["abs:450"]), "\t"),
    "a wavelength after each row": text(grid(after=[450])),
    "decimal commas": text(PLAIN, ";").replace(".", ","),
    "no corner": text([PLAIN[0][1:], *PLAIN[1:]]),
    "numbers with a point": text([["", *map(float, range(1, 7))], *PLAIN[1:]]),
    "indented": text([["", "", *row] for row in PLAIN]),
    "blank lines": text(PLAIN).replace("\n", "\n\n"),
    "column means below": text([*PLAIN, ["", *VALUES.mean(0)]]),
    "no letters": text([["", "T", *PLAIN[0][1:]], *(["", "", *row[1:]] for row in PLAIN[1:])]),
    "bare": text(VALUES.tolist()),
    "on its side": text(zip(*PLAIN)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_grid_is_found_by_its_shape(tmp_path, form):
    (found,) = read(tmp_path, FORMS[form])
    assert numbers(found) == wells(VALUES)


@pytest.mark.parametrize("size", [24, 48, 96, 384, 1536])
def test_every_size_is_read_also_if_partly_empty(tmp_path, size):
    values = np.arange(1.0, size + 1).reshape(STANDARD[size])
    rows = [row[: 1 + 3 * (place % 2)] if place else row for place, row in enumerate(grid(values))]
    (found,) = read(tmp_path, text(rows))
    assert len(found.cells) == size
    assert numbers(found) == {(r, c): v for (r, c), v in wells(values).items() if r % 2 and c < 4}


def test_part_of_a_plate_keeps_its_wells(tmp_path):
    (found,) = read(tmp_path, "<>,2,3,5\nB,1,2,3\nD,4,5,6")
    assert numbers(found) == {(2, 2): 1, (2, 3): 2, (2, 5): 3, (4, 2): 4, (4, 3): 5, (4, 5): 6}


def test_plates_are_told_from_readings(tmp_path):
    def kinds(rows):
        found = read(tmp_path, text(rows))
        assert [numbers(each) for each in found] == [wells(VALUES), wells(2 * VALUES)]
        return len({each.reading for each in found})

    second, turns = grid(2 * VALUES), grid(2 * VALUES, after=["600"])
    assert kinds([["OD, plate 1"], *PLAIN, ["OD, plate 2"], *second]) == 1
    assert kinds([["OD 450"], *PLAIN, [], ["OD 600"], *second]) == 2
    assert kinds([[*a, "", *b] for a, b in zip(PLAIN, second)]) == 2
    pairs = zip(grid(after=["450"])[1:], turns[1:])
    assert kinds([PLAIN[0], *(row for a, b in pairs for row in (a, ["", *b[1:]]))]) == 2


def test_stacked_grids_are_known_by_their_corners_whatever_they_hold(tmp_path):
    rising = np.tile(np.arange(1, 7), (4, 1))
    found = read(tmp_path, text([*grid(rising, "N"), *grid(rising, "A"), *grid(corner="E")]))
    assert [(g.names[1], len(g.cells)) for g in found] == [("N", 24), ("A", 24), ("E", 24)]


def test_each_sheet_of_a_workbook_is_searched(tmp_path):
    book, content = Workbook(), io.BytesIO()
    for title in ("Plate 2", "Plate 1"):
        sheet = book.create_sheet(title)
        for row in PLAIN:
            sheet.append(row)
    book.save(content)
    assert [each.plate for each in read(tmp_path, content.getvalue())] == ["2", "1"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(PLAIN).replace("C,", "B,"), "row 4: the grid has row B after row B"),
        (text(PLAIN).replace("C,", ","), "row 4: this row of the grid has no letter"),
        (text(PLAIN).replace(",7.5", ",7,5"), "row 3: it has more values than the 6 columns"),
        (text([*PLAIN, ["Next"], *PLAIN[1:]]), "row 7: this grid has no row of rising column"),
    ],
)
def test_a_damaged_grid_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@given(st.integers(1, 500), st.integers(1, 500))
def test_a_wells_name_leads_back_to_it(row, column):
    assert parse_well(well_name((row, column)).lower()) == (row, column)
