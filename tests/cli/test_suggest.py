import numpy as np
import pandas as pd
import pytest

from tests.cli.commands import run, table, write

SLIP = "dose,y / 1,20 / 1,21 / 2,25 / 2,24 / 3,220 / 3,22"
BLENDS = "a,b,c,y / 100,0,0,3.1 / 0,100,0,5 / 0,0,100,2 / 50,50,0,7.9 / 33.3,33.3,33.3,6"


def test_a_slip_is_named_by_its_row():
    write(SLIP)
    for command in ("inspect", "suggest --budget 9"):
        assert (
            "1 wild value. row 6, y = 220"
            in run(f"{command} r.csv --factors dose --response y").stderr
        )
    assert (
        "wild" not in run("suggest r.csv --factors dose --response y --budget 9 --no-robust").stderr
    )


def test_a_blend_keeps_its_total_unless_told_not_to():
    write(BLENDS)
    line = "suggest r.csv --factors a,b,c --response y --budget 20"
    assert "a + b + c add up to 100" in run(line).stderr
    assert np.allclose(table(line)[list("abc")].sum(axis=1), 100)
    assert not np.allclose(table(f"{line} --no-mixture")[list("abc")].sum(axis=1), 100)


@pytest.mark.parametrize("parts", [4, 15])
def test_a_blend_is_found_among_other_factors(parts):
    rng, names = np.random.default_rng(0), [f"p{i}" for i in range(parts)]
    frame = pd.DataFrame(rng.dirichlet(np.ones(parts), 40).round(3), columns=names)
    frame.assign(t=rng.integers(20, 90, 40), y=frame["p0"]).to_csv("r.csv", index=False)
    batch = table(f"suggest r.csv --factors t,{','.join(names)} --response y --budget 8")
    assert np.allclose(batch[names].sum(axis=1), 1, atol=2e-3) and batch["t"].between(20, 90).all()


def test_one_hot_columns_keep_exactly_one():
    write("t,a,b,c,y / 20,1,0,0,3 / 25,0,1,0,5 / 31,0,0,1,2 / 40,1,0,0,4 / 22,0,1,0,6")
    line = "suggest r.csv --factors t,a,b,c --response y --budget 30"
    assert "Exactly one of a, b, c" in run(line).stderr
    assert (table(line)[list("abc")].sum(axis=1) == 1).all()


@pytest.mark.parametrize("more", ["", "--range lr=0.0001:0.1 --log lr"])
def test_suggestions_have_three_significant_digits(more):
    write("lr,y / 0.0001,1 / 0.001,3 / 0.005,4 / 0.01,3.5 / 0.1,1")
    rates = table(f"suggest r.csv --factors lr --response y --budget 12 {more}")["lr"]
    assert [float(f"{rate:.3g}") for rate in rates] == rates.tolist()


@pytest.mark.parametrize(
    ("rows", "warned"),
    [("1,20,0.5 / 1,21,0.6 / 2,30,0.9", True), ("1,20,22 / 2,31,30 / 3,9,12", False)],
)
def test_columns_that_are_no_replicates_get_a_warning(rows, warned):
    write(f"dose,height,mass / {rows}")
    said = run("inspect r.csv --factors dose --response height,mass").stderr
    assert ("do not look like replicates" in said and "--limit" in said) == warned


def test_readings_of_one_pot_are_one_replicate():
    rows = [(pot, pot % 3, day, pot + day) for pot in range(6) for day in (1, 2, 3)]
    frame = pd.DataFrame(rows, columns=["pot", "dose", "day", "y"])
    read = "inspect r.csv --factors dose --response y"
    frame.to_csv("r.csv", index=False)
    assert table(f"{read} --unit pot")[["n", "mean"]].to_numpy().tolist() == [
        [2, 3.5],
        [2, 4.5],
        [2, 5.5],
    ]
    assert table(f"{read} --where day=3.0")["mean"].tolist() == [4.5, 5.5, 6.5]
    assert "no row with day = 4; it has 1, 2, 3" in run(f"{read} --where day=4", 1).stderr
    frame.assign(dose=frame["dose"].mask(frame.index == 4, 7)).to_csv("r.csv", index=False)
    assert "row 6, column 'dose': pot 1 has '7' here" in run(f"{read} --unit pot", 1).stderr


@pytest.mark.parametrize(
    ("lines", "columns"),
    [
        (",r1,r2 / ctrl,2,4", "--factors A --response r1,r2"),
        (",r1,r2 / ctrl,2,4", "--factors A --response B,C"),
        ("trt,y,,trt,y / x,9,,ctrl,2 / x,9,,ctrl,4", "--factors D --response E"),
    ],
)
def test_a_column_can_be_given_by_its_letter(lines, columns):
    write(lines)
    assert table(f"inspect r.csv {columns}").iloc[0, :3].tolist() == ["ctrl", 2, 3]


def test_one_count_serves_all_rows():
    write("trt,mean,sd / a,1,0.5 / b,2,0.4")
    assert table("inspect r.csv --factors trt --response mean --sd sd --count 3")["n"].tolist() == [
        3,
        3,
    ]


def test_the_budget_is_accounted_for():
    write(SLIP)
    result = run("suggest r.csv --factors dose --response y --budget 24 --setup-cost 2")
    assert "The budget of 24 goes to" in result.stderr and "for setting up" in result.stderr


def test_blocks_limits_objectives_constraints_and_held_factors():
    grid = [(a, b, field) for a in range(5) for b in range(5) for field in (0, 1)]
    frame = (
        pd.DataFrame(grid, columns=["a", "b", "field"])
        .eval("y = a + b + 9 * field")
        .eval("cost = a")
    )
    frame.assign(y=frame["y"] + np.random.default_rng(0).normal(0, 0.1, 50)).to_csv(
        "r.csv", index=False
    )
    line = "suggest r.csv --factors a,b --block field --budget 10"
    assert "y shifts with the field" in run(f"{line} --response y").stderr
    assert table(f"{line} --response y --limit 'cost<=2.5'")["a"].max() == 2
    assert table(f"{line} --response y --constraint 'a + 2*b <= 6'").eval("a + 2 * b").max() == 6
    assert table(f"{line} --response y --constraint 'at most 1 of a,b'").eval("a * b").max() == 0
    assert set(table(f"{line} --response y --fix b=1")["b"]) == {1}
    assert table(f"{line} --objective y=max --objective cost=min")["a"].nunique() >= 3
    assert "no column 'cots'" in run(f"{line} --response y --limit 'cots<=2'", 1).stderr
    for bad in ("--limit cost", "--constraint 'a * c <= 1'", "--objective y=max"):
        run(f"{line} --response y {bad}", 2)


def test_many_single_runs_come_with_a_way_to_have_fewer_conditions():
    X = np.random.default_rng(0).random((12, 4)).round(2)
    pd.DataFrame(X, columns=list("abcd")).assign(y=np.sin(9 * X).sum(1)).to_csv(
        "r.csv", index=False
    )
    assert (
        "give --setup-cost"
        in run("suggest r.csv --factors a,b,c,d --response y --budget 30").stderr
    )
