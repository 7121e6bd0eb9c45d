"""The command line, run in a scratch folder."""

import io
from pathlib import Path

import pandas as pd
from click.testing import CliRunner

from bts_red.cli import main


def run(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def table(line):
    return pd.read_csv(io.StringIO(run(line).stdout))


def write(lines, name="r.csv"):
    """A file whose lines are separated by " / "."""
    Path(name).write_text("\n".join(line.strip() for line in lines.split(" /")) + "\n", "utf-8")
