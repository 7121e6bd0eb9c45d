import math

import pandas as pd
import pytest

from bts_red.tables.layout import Layout, summarize
from bts_red.tables.sheet import TableError
from bts_red.tables.table import Table

LONG = pd.DataFrame({"n": [1, 1, 1, 2, 2, 2], "y": [1, 2, 6, 4, math.nan, 8]})


def summary(frame, layout):
    return summarize(frame[["n"]], layout.read(Table.of_frame(frame), ["n"]))


@pytest.mark.parametrize(
    ("columns", "layout"),
    [
        (LONG.to_dict("list"), Layout(["y"])),
        ({"n": [1, 2], "a": [1, 4], "b": [2, None], "c": [6, 8]}, Layout(["a", "b", "c"])),
        (
            {"n": [1, 2], "m": [3, 6], "s": [7**0.5, 8**0.5], "k": [3, 2]},
            Layout(["m"], sd="s", count="k"),
        ),
        (
            {"n": [1, 1, 2], "m": [1.5, 6, 6], "s": [0.5, None, 2], "k": [2, 1, 2]},
            Layout(["m"], sem="s", count="k"),
        ),
    ],
)
def test_every_layout_gives_what_pandas_computes_from_the_long_one(columns, layout):
    expected = LONG.groupby("n")["y"].agg(n_="count", mean="mean", sd="std").reset_index()
    pd.testing.assert_frame_equal(summary(pd.DataFrame(columns), layout), expected)


@pytest.mark.parametrize(
    ("sd", "count", "message"), [(1, 2.5, "'k': 2.5 is not a whole"), (-1, 2, "'s': -1 is not")]
)
def test_impossible_summaries_are_refused(sd, count, message):
    with pytest.raises(TableError, match=message):
        summary(
            pd.DataFrame({"n": [1], "m": [1], "s": [sd], "k": [count]}),
            Layout(["m"], sd="s", count="k"),
        )
