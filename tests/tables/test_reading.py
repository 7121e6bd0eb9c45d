import datetime
import io
import math
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from bts_red.tables import files
from bts_red.tables.cells import parse_number
from bts_red.tables.reading import read_table
from bts_red.tables.sheet import TableError
from bts_red.tables.workbook import MAX_UNPACKED_BYTES

CLEAN = "dose,variété,size\n0.5,früh,1.25\n1.5,spät,\n1.5,früh,-3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    """Its bytes and their number vary with the clock, so keep them out of a test's name."""
    book, content = Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


ROWS = [
    ["dose", "variété", "size"],
    [0.5, "früh", 1.25],
    ["1.5", "spät", "n.d."],
    [1.5, "früh", -3],
]


@pytest.fixture
def read(tmp_path):
    def read(content, factors=("dose", "variété"), **options):
        path = tmp_path / "results.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, factors, ["size"], **options)
        return [*(table.factor(name).tolist() for name in factors), table.results("size").tolist()]

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n")),
        *(CLEAN.replace("spät,", f"spät,{marker}") for marker in ("NA", "n.d.", "-", " ")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("dose", "DOSE").replace("1.5,früh", "1.5, Früh\u00a0"),
        CLEAN.replace("-3", "−3"),
        "Trial 7, spring\n\n" + CLEAN.replace("size\n", "size\nmg/l,,cm\n") + "* weighed by hand\n",
        CLEAN.replace("size\n", "size\n,-,-\n"),
        GERMAN,
        "sep=;\n" + GERMAN,
        workbook(notes=[["nothing here"]], results=[["Trial 7"], [], *ROWS]),
    ],
    ids=lambda content: type(content).__name__,
)
def test_files_as_people_save_them_read_like_the_clean_one(read, content):
    expected = [[0.5, 1.5, 1.5], ["früh", "spät", "früh"], [1.25, math.nan, -3]]
    np.testing.assert_equal(read(content), expected)


def test_a_code_page_is_chosen_by_the_names_asked_for(read):
    assert read("сорт,size\nранний,1\n".encode("cp1251"), ["сорт"]) == [["ранний"], [1]]


def test_a_marker_of_missing_values_matches_as_a_number(read):
    np.testing.assert_equal(
        read("dose,size\n-1,-1.0\n2,3\n", ["dose"], missing=["-1"]), [[-1, 2], [math.nan, 3]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.25", "2024-01-25"), "results.csv, row 2, column 'size'.*a date"),
        (CLEAN.replace("0.5", "5-Jan"), "row 2, column 'dose'.*a date"),
        (
            workbook(a=[*ROWS, [1, "früh", datetime.date(2024, 1, 2)]]),
            "row 5, column 'size'.*a date",
        ),
        (workbook(a=[*ROWS, [1, "früh", "=1+1"]]), "row 5, column 'size'.*no saved result"),
        (workbook(a=ROWS, b=ROWS), "give --sheet"),
        (CLEAN.replace("-3", "<0.1"), "row 4, column 'size': '<0.1' is not a number"),
        (CLEAN.replace("-3", "1e999"), "row 4, column 'size'.*infinite"),
        (CLEAN.replace("1.25", "1,25"), "row 2: it has 4 cells"),
        (CLEAN.replace("spät", ""), "row 3, column 'variété'.*missing"),
        (CLEAN.replace("spät", '"spät'), "row 3: a quote is left open"),
        (CLEAN.replace("size", "size,size"), "2 columns named 'size'"),
        (CLEAN.replace("size", "area"), "no column 'size'.*'area'"),
        ('dose,variété,size\n1,a,"1,250"\n', "could be 1250 or 1.25"),
        (CLEAN + "3.5,Total,-1.75\n", "row 5, column 'variété'.*row of totals"),
        (CLEAN.encode().replace("ä".encode(), b"\xe4"), "line 3: a character is not UTF-8"),
        ("", "is empty"),
        (b"PK\x03\x04 broken", "not a readable XLSX"),
        (bytes(range(256)), "binary|not readable"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_doubtful_files_are_refused_with_the_place_and_the_cause(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


def test_options_settle_what_is_in_doubt(read):
    assert read('dose,size\n1,"1,250"\n', ["dose"], decimal=",") == [[1], [1.25]]
    assert read(workbook(a=ROWS, b=ROWS[:2]), sheet="B") == [[0.5], ["früh"], [1.25]]


def test_files_past_a_limit_are_refused_unread(read):
    with pytest.raises(TableError, match="limit of 50 MB"):
        read(bytes(files.MAX_FILE_BYTES + 1))
    with pytest.raises(TableError, match="limit of 10,000,000 cells"):
        read("," * (files.MAX_CELLS + 1))
    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(MAX_UNPACKED_BYTES + 1))
    with pytest.raises(TableError, match="unpacks past the limit of 100 MB"):
        read(bomb.getvalue())


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_reads_back_with_either_decimal_mark(number):
    assert (
        parse_number(repr(number), ".")
        == parse_number(repr(number).replace(".", ","), ",")
        == number
    )
