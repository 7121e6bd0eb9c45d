"""The options of commands that read a file of results, and `inspect`."""

from typing import Any

import click

from bts_red.cli import shared
from bts_red.cli.sections import Sectioned


def file_options(command: Any) -> Any:
    for option in (
        shared.reading_options,
        shared.block_option,
        click.option(
            "--covariate",
            "covariates",
            multiple=True,
            callback=shared.split_names,
            metavar="NAMES",
            help="Columns that were measured but not set, to adjust for.",
        ),
        click.option(
            "--out-of",
            metavar="NAME",
            help="The column of trials, if the response counts successes.",
        ),
        shared.summary_options,
        shared.names_option("--categorical", "Factors to read as categories, whatever they hold."),
        shared.names_option("--response", "The column of results; several are replicates."),
        shared.names_option("--factors", "The columns that describe a condition."),
        click.argument("file", type=shared.EXISTING_FILE),
    ):
        command = option(command)
    return command


def settle_names(options: dict[str, Any]) -> None:
    """Check the `file_options` that name columns, and mend names that were split at a comma."""
    from bts_red.cli.commas import whole_names

    if not (options["factors"] or options["stack"]):
        raise click.UsageError(
            "Missing option '--factors'. Or, if each treatment has a column of its own, list those "
            "columns with --stack."
        )
    keys = ("factors", "response", "covariates", "unit", "stack", "block")
    options.update(zip(keys, whole_names([options[k] for k in keys], options["file"], options)))


def response_name(columns: list[str]) -> str:
    return "/".join(columns) if len(columns) < 4 else f"{columns[0]} to {columns[-1]}"


@click.command(cls=Sectioned)
@file_options
def inspect(**options: Any) -> None:
    """Show how a file is read: each condition with n, mean and sd.

    \b
    Examples:
      bts-red inspect results.csv --factors pH,ammonium --response area
      bts-red inspect plates.xlsx --sheet May --factors dose --response rep1,rep2,rep3
      bts-red inspect means.csv --factors dose --response mean --sd sd --count n
      bts-red inspect columns.csv --stack control,low,high
      bts-red inspect reader.txt --layout wells.csv --factors dose --response signal
    """
    from bts_red.cli.results import read_results
    from bts_red.factors.codes import code_warnings
    from bts_red.study.screening import screening_notes
    from bts_red.tables.layout import summarize

    settle_names(options)
    response = options.pop("response") or ["value"] * bool(options["layout"] or options["stack"])
    if not response:
        raise click.MissingParameter(param_hint="'--response'", param_type="option")
    results = read_results(responses={(name := response_name(response)): response}, **options)
    for _, column in results.conditions.items():
        shared.say(code_warnings(column))
    shared.say(screening_notes(results.observations))
    shared.emit(summarize(results.conditions, results.frames[name]))
