"""Columns for treatments, names with commas, unused wells, lists of wells and nested units."""

import numpy as np
import pandas as pd
import pytest

from bts_red import Campaign
from bts_red.tables.replicates import pooling_warnings
from tests.cli.commands import run, table, write
from tests.cli.test_plates import DOSES, VALUES, WELLS, grid, save, start, stored

COLUMNS = "ctrl,low,high / 2.0,3.0,4.0 / 2.5,2.5,4.5 / 1.5,3.5,"
LEVELS = "strain,pH6,pH7,pH8 / a,1.0,3.1,2.2 / b,4.2,6.0,4.9 / c,7.1,9.3,8.0"
KINDS = 'trt = {categories = ["ctrl", "low", "high"]}'


def init(*factors, more=""):
    write(" / ".join(["budget = 6", 'response = "y"', more, "[factors]", *factors]), "c.toml")
    run("init c.toml")


def rows(line):
    return table(line).drop(columns="sd").values.tolist()


def test_a_column_for_each_treatment_is_read_as_the_long_table_is():
    write(COLUMNS)
    assert rows("inspect r.csv --stack ctrl,low,high") == [
        ["ctrl", 3, 2],
        ["low", 3, 3],
        ["high", 2, 4.25],
    ]
    pd.read_csv("r.csv").melt(var_name="trt", value_name="y").to_csv("long.csv", index=False)
    line = "--factors trt --response y --budget 9"
    wide = run(f"suggest r.csv {line} --stack ctrl,low,high")
    assert wide.stdout == run(f"suggest long.csv {line}").stdout


@pytest.mark.parametrize(
    "line",
    [
        "inspect r.csv --factors trt --response y",
        "inspect r.csv --factors trt --response ctrl,low,high",
        "inspect r.csv --factors ctrl,low,high --response y",
        "tell c.db r.csv",
    ],
)
def test_the_error_for_a_column_for_each_treatment_names_the_option(line):
    write(COLUMNS)
    init(KINDS)
    assert "with --stack ctrl,low,high." in run(line, 1).stderr
    assert "--stack" in run("inspect r.csv --response ctrl,low,high", 2).stderr


def test_columns_for_treatments_may_have_a_title_units_and_a_footnote():
    write("Trial 3 / ctrl,low (5 mM) / g,g / 1,2 / 3,4 / * weighed by hand")
    said = run("inspect r.csv --factors trt --response y", 1).stderr
    assert "with --stack 'ctrl,low (5 mM)'." in said
    assert table("inspect r.csv --stack 'ctrl,low (5 mM)'")["mean"].tolist() == [2, 3]


def test_headers_give_a_campaign_its_numbers():
    write(LEVELS)
    init('strain = {categories = ["a", "b", "c"]}', "pH = {low = 5, high = 9}")
    assert "9 added" in run("tell c.db r.csv --stack pH6,pH7,pH8").stderr
    assert table("export c.db").query("strain == 'b' and pH == 7")["y"].item() == 6
    assert rows("inspect r.csv --factors strain --stack pH6,pH7,pH8")[0] == ["a", 6, 1, 1]


@pytest.mark.parametrize(
    ("headers", "levels"), [("T-20,T4,T25", [-20, 4, 25]), ("T-20,T-4,T-25", [4, 20, 25])]
)
def test_a_dash_in_a_stacked_header_is_a_minus_unless_every_header_has_one(headers, levels):
    write(f"{headers} / 3,2,1 / 3.1,2.1,1.1")
    assert sorted(table(f"inspect r.csv --factors T --stack {headers}")["T"]) == levels


def test_stacked_columns_may_share_a_header_and_none_is_left_out_in_silence():
    write("id,control,control,5,10 / 1,1,2,3,4 / 2,3,2,5,6")
    line = "inspect r.csv --factors dose --stack control,5 --read-as control=0"
    assert rows(line) == [[0, 4, 2], [5, 2, 4]] and "no results from 10," in run(line).stderr
    init("dose = {low = 0, high = 10}")
    assert "8 added" in run("tell c.db r.csv --stack control,5,10 --read-as control=0").stderr


@pytest.mark.parametrize(
    ("lines", "more", "message"),
    [
        ("a,b / 1,2 / 3,oops", "", "row 3, column 'b': 'oops'"),
        ("rep,a,b / 1,1,2 / 2,3,4 / Mean,2,3", "", "row 4: 'Mean' marks a summary"),
        ("a,b / 1,2", "--factors p,q", "only one factor"),
        ("a,b,y / 1,2,3", "--response y", "already has a column 'y'"),
    ],
)
def test_columns_that_cannot_be_stacked_are_refused_with_the_cause(lines, more, message):
    write(lines)
    assert message in run(f"inspect r.csv --stack a,b {more}", 1).stderr


@pytest.mark.parametrize(
    "lines",
    [
        LEVELS,
        "strain,pH6,pH7,pH8 / a,1.0,3.1,2.2 / b,4.2,6.0,4.9",
        LEVELS + " / d,5,,6",
        "strain,pH6,pH7,pH8 / a,1,8,2 / b,9,2,2 / c,2,3,9",
    ],
)
def test_levels_that_are_pooled_as_replicates_get_a_warning(lines):
    write(lines)
    said = run("inspect r.csv --factors strain --response pH6,pH7,pH8").stderr
    assert "levels of a factor" in said and "--stack pH6,pH7,pH8" in said


def test_true_replicates_seldom_get_that_warning_and_a_slight_shift_gets_none():
    rng, names = np.random.default_rng(0), ["rep1", "rep2", "rep3"]
    tables = rng.normal(20, 3, (500, 8, 1)) + rng.normal(size=(500, 8, 3))
    assert sum(bool(pooling_warnings(names, values)) for values in tables) <= 3
    assert not pooling_warnings(names, tables.reshape(-1, 3) + np.array([0, 0.3, 0]))
    assert pooling_warnings(names, tables[0] + np.array([0, 4, 0]))


@pytest.mark.parametrize("header", ['"temp, C",pH,"2,4-D"', "temp, C;pH;2,4-D"])
@pytest.mark.parametrize("factors", ["'temp, C' --factors pH", "temp,C,pH", "'\"temp, C\",pH'"])
def test_a_header_with_a_comma_is_one_name(header, factors):
    write(f"{header} / " + "10,5,1 / 20,6,2".replace(",", ";" if ";" in header else ","))
    read = table(f"inspect r.csv --factors {factors} --response 2,4-D")
    assert read[["temp, C", "pH", "mean"]].values.tolist() == [[10, 5, 1], [20, 6, 2]]


def test_every_option_that_lists_names_takes_one_with_a_comma():
    frame = pd.DataFrame({"temp, C": [10, 20, 40] * 2, "age, d": [1, 3, 2, 5, 4, 4]})
    frame.assign(**{"mass, g": range(6), "pot, no": range(6)}).to_excel("r.xlsx", index=False)
    names = "--factors 'temp, C' --response 'mass, g' --covariate 'age, d' --unit 'pot, no'"
    said = run(f"suggest r.xlsx {names} --levels 'temp, C' --budget 4").stderr
    assert "temp, C: levels 10, 20, 40" in said
    init('"temp, C" = {low = 0, high = 50}')
    assert "6 added" in run("tell c.db r.xlsx --response 'mass, g'").stderr


def test_an_exact_name_wins_over_a_list_but_a_title_does_not():
    write('a,b,"a,b",y / 1,2,3,4')
    assert list(table("inspect r.csv --factors a,b --response y"))[:2] == ["a,b", "n"]
    assert "as one column" in run("inspect r.csv --factors a,b --response y").stderr
    assert list(table("inspect r.csv --factors a --factors b --response y"))[:2] == ["a", "b"]
    write('Factors,"a, b" / a,b,y / 1,2,4')
    assert list(table("inspect r.csv --factors a,b --response y"))[:2] == ["a", "b"]


def test_a_comma_that_splits_the_header_is_named():
    write("temp, C,y / 10,1 / 20,2")
    assert "in quotes" in run("inspect r.csv --factors 'temp, C' --response y", 1).stderr


@pytest.mark.parametrize("unused", ["A5,,0.01", "A5,-,0.01", "A5,,"])
def test_a_well_with_no_factor_is_skipped_with_a_note(unused):
    write(f"well,dose,y / A1,1,2 / A2,1,4 / {unused} / B1,2,5 / B2,2,7")
    line = "inspect r.csv --factors dose --response y"
    assert rows(line) == [[1, 2, 3], [2, 2, 6]] and "not in use (A5)" in run(line).stderr
    init("dose = {low = 0, high = 5}")
    said = run("tell c.db r.csv").stderr
    assert "not in use (A5)" in said and "4 added, 0 failed" in said


@pytest.mark.parametrize("plate", [None, "4x6"])
def test_a_frame_with_an_unused_well_is_told_with_a_warning(caplog, plate):
    campaign = Campaign({"dose": {"low": 0, "high": 5}}, response="y", budget=4, plate=plate)
    frame = pd.DataFrame({"well": ["A1", "A2", "A3"], "dose": [1, 2, None], "y": [1, 2, 0.01]})
    assert campaign.tell(frame)["added"] == 2 and "not in use (A3)" in caplog.text


@pytest.mark.parametrize(
    "lines",
    [
        "A1,1,a,2 / A2,,a,3 / A3,2,b,4",
        "A1,1,a,2 / A2,,,3 / A3,2,b,4 / A4,,,5",
        "A1,1,a,2 / A2,2,b,3 / mean,,,2.5",
    ],
    ids=["one factor is given", "merged cells", "a summary"],
)
def test_other_blank_factors_are_still_refused(lines):
    write(f"well,dose,kind,y / {lines}")
    assert "is missing" in run("inspect r.csv --factors dose,kind --response y", 1).stderr


def listing(header="well", **more):
    frame = pd.DataFrame({header: WELLS, "OD600": VALUES.ravel()} | more)[::-1]
    frame.to_csv("list.csv", index=False)
    return frame


@pytest.mark.parametrize("header", ["well", "Well Position"])
@pytest.mark.parametrize("layout", ["map.csv", "table.csv"])
def test_a_list_of_wells_is_read_as_its_grid_is(header, layout):
    doses = np.where(VALUES[0, 0] == VALUES, "", DOSES.astype(str))
    save("r.csv", grid())
    save("map.csv", grid(doses, "dose"))
    pd.DataFrame({"well": WELLS, "dose": doses.ravel()}).to_csv("table.csv", index=False)
    listing(header)
    line = f"--layout {layout} --factors dose"
    assert sorted(rows(f"inspect list.csv {line}")) == sorted(rows(f"inspect r.csv {line}"))
    assert "left out 1 value in wells that are not in use" in run(f"inspect list.csv {line}").stderr
    init("dose = {low = 0, high = 5}")
    assert "23 added" in run(f"tell c.db list.csv --layout {layout}").stderr


def test_a_lists_plates_are_matched_to_the_layouts_and_are_blocks():
    write("plate,well,kind / P1,A1,a / P1,A2,b / P2,A1,b / P2,A2,a", "map.csv")
    write("Plate,Row,Column,od / 2,A,1,4 / 2,A,2,3 / 1,A,1,1 / 1,A,2,2")
    assert rows("inspect r.csv --layout map.csv --factors kind") == [["b", 2, 3], ["a", 2, 2]]


def test_a_reading_of_a_well_that_the_layout_leaves_blank_is_no_sign_of_a_misfit():
    write("well,kind / A1,a / A2,b / A3,", "map.csv")
    write("well,od / A1,1 / A2, / A3,0.01")
    assert "no value for 1 well" in run("inspect r.csv --layout map.csv --factors kind").stderr


def test_several_readings_of_a_well_are_chosen_or_averaged():
    write("well,kind / A1,a / A2,b", "map.csv")
    write("well,hour,od / A1,1,1 / A2,1,2 / A1,2,3 / A2,2,6")
    line = "inspect r.csv --layout map.csv --factors kind"
    assert "as --response" in run(line, 1).stderr
    assert "--where" in run(f"{line} --response od", 1).stderr
    assert rows(f"{line} --response od --where hour=2") == [["a", 1, 3], ["b", 1, 6]]
    assert rows(f"{line} --response od --unit well") == [["a", 1, 2], ["b", 1, 4]]


@pytest.mark.parametrize(
    ("lines", "more", "message"),
    [
        ("well,od / A1,1 / B2,2", "--layout map.csv", "does not fit map.csv"),
        ("well,od / A1,1 / 2,2", "--layout map.csv", "row 3, column 'well': '2' is not a well"),
        ("A1,1 / A2,2", "--layout map.csv", "a list with a column 'well'"),
        ("well,od / A1,1 / A2,2", "--response od", "give that with --layout"),
    ],
)
def test_a_list_that_cannot_be_read_is_refused_with_the_cause(lines, more, message):
    write("well,kind / A1,a / A2,b", "map.csv")
    write(lines)
    assert message in run(f"inspect r.csv --factors kind {more}", 1).stderr


def test_a_list_goes_onto_the_plate_that_is_named():
    start(48)
    listing()
    assert "24 added" in run("tell c.db list.csv --plate 2").stderr
    assert stored(2) == list(VALUES.ravel())


def test_a_list_of_a_whole_plate_may_have_wells_without_a_run():
    start(12)
    listing()[:12].to_csv("half.csv", index=False)
    assert "give it as --response" in run("tell c.db list.csv", 1).stderr
    assert "no run is in" in run("tell c.db half.csv --response OD600", 1).stderr
    said = run("tell c.db list.csv --response OD600").stderr
    assert "left out 12 wells" in said and "12 added" in said


def pots(counts):
    readings = [
        (trt, pot, 10 * index + pot + leaf)
        for index, (trt, count) in enumerate(counts.items())
        for pot in range(1, count + 1)
        for leaf in (-1, 1)
    ]
    frame = pd.DataFrame(readings, columns=["trt", "pot", "y"])
    frame.to_csv("r.csv", index=False)
    return frame


def test_pots_that_are_numbered_within_each_treatment_are_distinct():
    pots({"ctrl": 3, "low": 3, "high": 1})
    line = "inspect r.csv --factors trt --response y --unit pot"
    assert rows(line) == [["ctrl", 3, 2], ["low", 3, 12], ["high", 1, 21]]
    assert "for each pot within each condition: 7" in run(line).stderr
    init(KINDS)
    assert "7 added" in run("tell c.db r.csv --unit pot").stderr


def test_a_units_name_may_have_full_width_digits_and_gets_a_warning_if_it_is_missing():
    write("trt,pot,y / a,1,1 / a,１,2 / a,1.1,3 / a,1.10,4 / a,NA,5")
    line = "inspect r.csv --factors trt --response y --unit pot"
    assert table(line)["n"].item() == 4 and "'NA' in 'pot'" in run(line).stderr


def test_nested_pots_are_distinct_in_each_block_too():
    frame = pots({"ctrl": 2, "low": 2})
    pd.concat([frame.assign(bench=1), frame.assign(bench=2)]).to_csv("r.csv", index=False)
    read = table("inspect r.csv --factors trt --response y --unit pot --block bench")
    assert read["n"].tolist() == [4, 4]


def test_where_nesting_is_in_doubt_the_message_names_the_columns_to_give():
    pots({"ctrl": 6, "low": 1})
    line = "inspect r.csv --factors trt --response y --unit"
    assert "--unit trt,pot" in run(f"{line} pot", 1).stderr
    assert table(f"{line} trt,pot")["n"].tolist() == [6, 1]
    write("trt,pot,bench,y / a,1,1,1 / b,2,1,2 / a,1,2,3 / b,2,2,4")
    assert "--unit bench,pot" in run(f"{line} pot --block bench").stderr
    assert table(f"{line} bench,pot --block bench")["n"].tolist() == [2, 2]
