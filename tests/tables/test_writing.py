import csv
import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import load_workbook

from bts_red.tables.reading import read_table
from bts_red.tables.writing import to_csv, write_table

TEXTS = ["=1+1", "+K", "-N", "@home", "'=quoted", "it's", 'a,"b"', "größe"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_text_never_becomes_a_formula_and_reads_back_unchanged(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    write_table(pd.DataFrame({"=name": TEXTS, "y": -0.1}), path)
    table = read_table(path, ["=name"], ["y"])
    assert table.cells("=name") == TEXTS and set(table.results("y")) == {-0.1}
    if suffix == ".xlsx":
        assert {cell.data_type for cell in load_workbook(path).active["A"]} == {"s"}
    else:
        assert not any(
            row.startswith(tuple("=+-@")) for row in path.read_text("utf-8-sig").splitlines()
        )


@given(st.text("=+-@'\t \n,\"a", min_size=1))
def test_no_csv_cell_starts_a_formula(text):
    rows = csv.reader(io.StringIO(to_csv(pd.DataFrame({text: [text]}))))
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for row in rows for cell in row)


def test_a_file_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        write_table(pd.DataFrame({"a": [1]}), path)
    assert path.read_text() == "mine"
    write_table(pd.DataFrame({"a": [1]}), path, overwrite=True)
    assert path.read_text() == "a\n1\n"
