"""Commands that work on a file of results alone."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bts_red.cli import shared

if TYPE_CHECKING:
    import pandas as pd


def _file_options(command: Any) -> Any:
    for option in (
        shared.reading_options,
        shared.summary_options,
        shared.names_option("--categorical", "Factors to read as categories, whatever they hold."),
        shared.names_option("--response", "The column of results; several are replicates.", True),
        shared.names_option("--factors", "The columns that describe a condition.", True),
        click.argument("file", type=shared.EXISTING_FILE),
    ):
        command = option(command)
    return command


def _read(
    file: Path,
    factors: list[str],
    response: list[str],
    categorical: list[str],
    sd: str | None,
    sem: str | None,
    count: str | None,
    **reading: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each row's condition, and the results in the form of `Layout.read`."""
    import pandas as pd

    from bts_red.tables.layout import Layout
    from bts_red.tables.table import Table

    layout, labels = Layout(response, sd, sem, count), _among(factors, "--categorical", categorical)
    table = Table.read(file, factors, layout.columns, **reading)
    results = layout.read(table, factors)
    conditions = pd.DataFrame({name: table.factor(name, name in labels) for name in factors})
    for name, column in conditions.select_dtypes("number").items():
        if (column == column.round()).all() and column.abs().max() < 1e15:
            conditions[name] = column.astype(int)
    found = results["mean"].notna()
    if not found.any():
        raise click.ClickException(f"{table.source} has no result in {response}.")
    tested = len(conditions.iloc[results["row"][found]].drop_duplicates())
    total = (
        f"Read {results['n'][found].sum()} values at {tested} conditions; {(~found).sum()} missing."
    )
    shared.say([*table.notes, total])
    return conditions, results


def _among(factors: list[str], option: str, names: list[str]) -> list[str]:
    from bts_red.tables.cells import find

    for name in names:
        if len(find(name, factors)) != 1:
            raise click.BadParameter(
                f"{name!r} is not among the factors {factors}.", param_hint=option
            )
    return [factors[find(name, factors)[0]] for name in names]


@click.command()
@_file_options
def inspect(**options: Any) -> None:
    """Show how a file is read: each condition with n, mean and sd.

    \b
    Examples:
      bts-red inspect results.csv --factors pH,ammonium --response area
      bts-red inspect plates.xlsx --sheet May --factors dose --response rep1,rep2,rep3
      bts-red inspect means.csv --factors dose --response mean --sd sd --count n
    """
    from bts_red.tables.layout import summarize

    shared.emit(summarize(*_read(**options)))


@click.command()
@_file_options
@click.option("--budget", required=True, type=int, help="The replicates in the next round.")
@click.option("--minimize", is_flag=True, help="Seek the lowest response.")
@click.option("--omega", default=1.0, help="Below 1, prefer reproducible conditions.")
@click.option("--setup-cost", default=0.0, help="The price of each condition, in replicates.")
@click.option("--max-conditions", type=int, help="The most distinct conditions.")
@click.option("--n-min", type=int, help="The fewest replicates of a condition.")
@click.option("--n-max", type=int, help="The most replicates of a condition.")
@click.option(
    "--range",
    "ranges",
    multiple=True,
    metavar="NAME=LOW:HIGH[:STEP]",
    help="A factor's range, in place of the inferred one.",
)
@shared.names_option("--levels", "Factors that can take only the values in the file.")
@shared.names_option("--log", "Factors on a log scale.")
@shared.names_option("--linear", "Factors on a linear scale.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same batch.")
@shared.device_option
@shared.output_options
def suggest(
    output: Path | None,
    force: bool,
    minimize: bool,
    ranges: tuple[str, ...],
    levels: list[str],
    log: list[str],
    linear: list[str],
    **options: Any,
) -> None:
    """Go from a file of results to the next batch: the factors, then n.

    \b
    Examples:
      bts-red suggest results.csv --factors pH,ammonium --response area --budget 50
      bts-red suggest results.csv --factors pH,ammonium --response area --budget 50 \\
          --range pH=3:7:0.1 --setup-cost 2 --output next.xlsx
    """
    shared.check_output(output, force, options["file"])
    method = ("budget", "omega", "setup_cost", "max_conditions", "n_min", "n_max", "seed", "device")
    settings = {name: value for name in method if (value := options.pop(name)) is not None}
    conditions, results = _read(**options)
    specs = _factor_settings(conditions, ranges, levels, log, linear)

    from bts_red.campaign.campaign import Campaign
    from bts_red.tables.layout import free_name

    mean, sd, n = (free_name(name, specs) for name in ("mean", "sd", "n"))
    campaign = Campaign(specs, response=mean, maximize=not minimize, **settings)
    frame = conditions.iloc[results["row"]].reset_index(drop=True)
    frame[[mean, sd, n]] = results[["mean", "sd", "n"]]
    campaign.tell(frame, sd=sd, count=n)
    shared.emit(campaign.ask(), output, force)


def _factor_settings(
    conditions: pd.DataFrame,
    ranges: tuple[str, ...],
    levels: list[str],
    log: list[str],
    linear: list[str],
) -> dict[str, dict[str, Any]]:
    from bts_red.factors.inference import describe_factor, infer_factor

    specs = {name: infer_factor(conditions[name]) for name in conditions}
    numeric = [name for name, spec in specs.items() if "low" in spec]
    for text in ranges:
        name, _, limits = text.rpartition("=")
        try:
            numbers = [float(part) for part in limits.split(":")]
        except ValueError:
            numbers = []
        if not name or len(numbers) not in (2, 3):
            raise click.BadParameter(f"{text!r} is not NAME=LOW:HIGH[:STEP].", param_hint="--range")
        (name,) = _among(numeric, "--range", [name])
        scale = {"log": True} if specs[name].get("log") and numbers[0] > 0 else {}
        specs[name] = dict(zip(("low", "high", "step"), numbers)) | scale
    for name in _among(numeric, "--levels", levels):
        specs[name] = {
            "levels": sorted(set(conditions[name])),
            "log": specs[name].get("log", False),
        }
    for option, names in (("--log", log), ("--linear", linear)):
        for name in _among(numeric, option, names):
            specs[name]["log"] = option == "--log"
    shared.say(["Searching (override with --range, --levels, --log, --linear or --categorical):"])
    shared.say(f"  {name}: {describe_factor(spec)}" for name, spec in specs.items())
    return specs
