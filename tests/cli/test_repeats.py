"""No option loses a repeat in silence."""

import click
import pytest

from bts_red.cli import main
from bts_red.cli.repeats import repeat_warnings
from tests.cli.commands import run, table, write

ROWS = "a,b,day,operator,y / 1,1,1,p,2 / 2,5,1,q,4 / 3,9,2,p,7 / 2,1,2,q,3"
SUGGEST = "suggest r.csv --factors a,b --response y --budget 4"


def warnings(line):
    name, *arguments = line.split()
    return list(repeat_warnings(main.commands[name], arguments))


@pytest.mark.parametrize("name", main.commands)
def test_every_option_with_one_value_warns_of_a_second(name):
    for option in main.commands[name].params:
        if isinstance(option, click.Option) and not (option.is_flag or option.multiple):
            first, last = option.opts[0], option.opts[-1]
            assert "the last, '2'" in warnings(f"{name} file {first} -1 {last}=2")[0]
            assert not warnings(f"{name} file {first} 1 {last} 1")


def test_the_last_of_two_units_counts_with_a_warning():
    write(ROWS)
    said = run("inspect r.csv --factors a --response y --unit none --unit a,b").stderr
    assert "--unit was given more than once, as 'none' and 'a,b'" in said


@pytest.mark.parametrize(
    ("flag", "first", "clash", "other"),
    [
        ("--fix", "a=1", "A=2", "b=2"),
        ("--range", "a=1:2", "a=1:3", "b=1:3"),
        ("--objective", "y=max", "y=min", "z=min"),
        ("--family", "y=count", "y=positive", "z=positive"),
        ("--read-as", "ND=<=1", "nd=<2", "<=LOD=<2"),
        ("--limit", "y>=1", "y>2", "y<=2"),
    ],
)
def test_a_name_that_is_set_twice_gets_a_warning(flag, first, clash, other):
    assert repr(clash) in warnings(f"suggest {flag} {first} {flag} {clash}")[0]
    assert not warnings(f"suggest {flag} {first} {flag} {other} {flag} {first}")


def test_lists_accumulate_without_a_warning():
    write(ROWS)
    line = "inspect r.csv --factors a --factors b --response y --where a=1 --where a=3"
    assert table(line)["mean"].tolist() == [2, 7] and "Warning" not in run(line).stderr


def test_a_device_is_also_repeated_before_the_command():
    write(ROWS)
    assert "'cuda' and 'cpu'" in run(f"--device cuda --device cpu {SUGGEST}").stderr
    assert "'cuda' and 'cpu'" in run(f"--device cuda {SUGGEST} --device cpu").stderr


def test_options_that_override_each_other_say_so():
    write(ROWS)
    more = "--log a --linear a --range b=1:20 --levels b --family count --family positive"
    said = run(f"{SUGGEST} {more}").stderr
    assert "'a' is given to both --log and --linear" in said
    assert "'b' is given to both --range and --levels" in said and "the last, 'positive'" in said


def test_limits_on_two_spellings_of_a_response_both_hold():
    write("x,y / " + " / ".join(f"{x},{x + e}" for x in range(1, 10) for e in (-0.1, 0, 0.1)))
    line = "suggest r.csv --factors x --response y --budget 4 --limit y<=5.5 --limit Y>=2"
    assert "Best so far: x = 5," in run(line).stderr
