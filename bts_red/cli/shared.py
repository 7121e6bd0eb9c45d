"""Options that several commands take, and where their output goes."""

from __future__ import annotations

import csv
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bts_red._names import FAMILIES
from bts_red._words import counted
from bts_red.cli.expressions import MARKER_PAIR
from bts_red.cli.repeats import overridden
from bts_red.cli.speech import say

if TYPE_CHECKING:
    import pandas as pd

    from bts_red.tables.table import Table
    from bts_red.tables.writing import Sheets

_TABLES = (".csv", ".tsv", ".xlsx")
_PLAIN = (".txt", ".dat", ".out", ".tmp")  # which promise no format

Decorator = Callable[[Any], Any]
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)


class Names(list[str]):
    """The names that an option lists. Once the header is known, `commas` mends those it split.

    Attributes:
        groups: The same names, with a list for each time that the option was given.
    """

    def __init__(self, groups: list[list[str]]) -> None:
        super().__init__(name for group in groups for name in group)
        self.groups = groups


def split_names(
    context: click.Context, option: click.Parameter, given: tuple[str, ...] | str | None
) -> Names:
    """Names from an option, split at commas that are not inside double quotes."""
    texts = [given] if isinstance(given, str) else given or ()
    rows = (
        next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), []) for text in texts
    )
    names = Names([[name.strip() for name in row if name.strip()] for row in rows])
    if texts and not names:
        raise click.BadParameter("it needs at least one name.")
    return names


def split_pairs(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> list[tuple[str, str]]:
    for text in given:
        if not text.partition("=")[0].strip() or "=" not in text:
            raise click.BadParameter(f"{text!r} is not NAME=VALUE.")
    return [
        (name.strip(), value.strip()) for name, _, value in (text.partition("=") for text in given)
    ]


def _read_markers(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, str]:
    pairs = [MARKER_PAIR.fullmatch(text) for text in given]
    for text in (text for text, pair in zip(given, pairs) if pair is None):
        raise click.BadParameter(f"{text!r} is not MARKER=VALUE, such as ND=<0.05.")
    return {pair[1]: pair[2] for pair in pairs if pair}


def _read_numbers(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> list[int]:
    return [click.INT(text, option, context) or 0 for text in split_names(context, option, given)]


def amount(text: str) -> float:
    """A budget: whole if it can be, as it must be without a cost."""
    number = float(text)
    return int(number) if number.is_integer() else number


def count_or_column(count: str | None, table: Table) -> str | int | None:
    return int(count) if count and count.isdecimal() and not table.has(count) else count


def names_option(flag: str, text: str) -> Decorator:
    return click.option(flag, multiple=True, callback=split_names, metavar="NAMES", help=text)


def together(*options: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _inherit_device(context: click.Context, option: click.Parameter, given: str | None) -> str:
    root = context.find_root()
    inherited = str(root.params["device"])
    typed = root.get_parameter_source("device") is click.core.ParameterSource.COMMANDLINE
    if typed and given and given != inherited:
        say([overridden("--device", [inherited, given])])
    return given or inherited


def _read_families(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> str | dict[str, str] | None:
    """One family for all responses, or one for each that is named."""
    if given and not any("=" in text for text in given):
        return given[-1]
    return dict(split_pairs(context, option, given)) or None


device_option = click.option(
    "--device", callback=_inherit_device, help="Where the model runs, such as cuda."
)
summary_options = together(
    click.option("--sd", metavar="NAME", help="For summaries: the column of standard deviations."),
    click.option("--sem", metavar="NAME", help="For summaries: the column of standard errors."),
    click.option(
        "--count", metavar="NAME", help="For summaries: the column of counts, or one count."
    ),
)
reading_options = together(
    click.option("--sheet", help="The sheet of an XLSX workbook."),
    click.option(
        "--missing", multiple=True, help="A marker of a missing result, as in --missing=-1."
    ),
    click.option(
        "--read-as",
        multiple=True,
        metavar="MARKER=VALUE",
        callback=_read_markers,
        help='What a marker stands for: "ND=<0.05", "OVRFLW=>3.5", control=0.',
    ),
    click.option(
        "--layout",
        type=EXISTING_FILE,
        help="The map of the wells: a table with a column well, or a grid for each factor.",
    ),
    click.option(
        "--grid",
        multiple=True,
        metavar="N",
        callback=_read_numbers,
        help="Which of the file's grids to read, one for each plate.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt."),
    click.option("--encoding", help="A text file's encoding, if in doubt, such as cp1250."),
    click.option(
        "--where",
        multiple=True,
        metavar="NAME=VALUE",
        callback=split_pairs,
        help="Read only such rows.",
    ),
    click.option(
        "--unit",
        metavar="NAMES",
        callback=split_names,
        help="Average the rows of each pot or run into one replicate: pot, or bench,pot.",
    ),
    names_option("--stack", "Columns that each hold the results of the treatment in their header."),
)
fix_option = click.option(
    "--fix",
    "fixed",
    multiple=True,
    metavar="NAME=VALUE",
    callback=split_pairs,
    help="Hold a factor at a value.",
)
block_option = names_option(
    "--block", "The column of plates, days or other blocks. Several are crossed."
)
robust_option = click.option("--no-robust", is_flag=True, help="Take every value as it stands.")
family_option = click.option(
    "--family",
    multiple=True,
    metavar="[NAME=]FAMILY",
    callback=_read_families,
    help=f"The kind of response: {', '.join(FAMILIES)}.",
)
force_option = click.option("--force", is_flag=True, help="Replace the output file if it exists.")
output_options = together(
    click.option("-o", "--output", type=NEW_FILE, help="Write a CSV, TSV or XLSX file instead."),
    force_option,
)


def check_output(
    output: Path | None, force: bool, source: Path, suffixes: Sequence[str] = _TABLES
) -> None:
    """Fail before any work is done or recorded."""
    if output is None:
        return
    if output.exists() and output.samefile(source):
        raise click.ClickException(f"{output} is this command's input; choose another output file.")
    if output.exists() and not force:
        raise click.ClickException(
            f"{output} already exists. Choose another name, or give --force."
        )
    if re.fullmatch(r"\.[a-z][a-z0-9]*", kind := output.suffix.lower()) and kind not in (
        *suffixes,
        *_PLAIN,
    ):
        raise click.ClickException(
            f"Cannot write {output} as {kind[1:].upper()}. End its name in {' or '.join(suffixes)}."
        )
    if not output.parent.is_dir():
        raise click.ClickException(f"There is no folder {output.parent}.")


def emit(
    frame: pd.DataFrame,
    output: Path | None = None,
    force: bool = False,
    others: Sheets | None = None,
) -> None:
    """To the file; or aligned on a terminal; or as UTF-8 CSV down a pipe."""
    from bts_red.tables.writing import to_csv, write_table

    if output is not None:
        write_table(frame, output, force, others)
        say([f"Wrote {counted(len(frame), 'row')} to {output}."])
    elif sys.stdout.isatty() and len(frame):
        click.echo(frame.to_string(index=False, na_rep="", float_format="{:.7g}".format))
    else:
        click.echo(to_csv(frame).encode(), nl=False)
