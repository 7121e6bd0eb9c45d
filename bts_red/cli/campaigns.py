"""Commands that work on a campaign's file."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bts_red.cli import shared

if TYPE_CHECKING:
    from bts_red.campaign.campaign import Campaign

_MAX_SETTINGS_BYTES = 2**20
_campaign_argument = click.argument("path", metavar="CAMPAIGN", type=shared.EXISTING_FILE)


def _open(path: Path, device: str = "cpu") -> Campaign:
    from bts_red.campaign.campaign import Campaign

    return Campaign.open(path, device=device)


@click.command()
@click.argument("settings", type=shared.EXISTING_FILE)
@click.argument("path", metavar="[CAMPAIGN]", type=shared.NEW_FILE, required=False)
def init(settings: Path, path: Path | None) -> None:
    """Start a campaign from a TOML file. CAMPAIGN defaults to its name with .db.

    \b
    Example:
      bts-red init trial.toml trial.db

    \b
    where trial.toml holds:
      budget = 50
      response = "area"
      [factors]
      pH = { low = 2.5, high = 6.5, step = 0.1 }
      variety = { categories = ["early", "late"] }
    """
    with settings.open("rb") as file:
        content = file.read(_MAX_SETTINGS_BYTES + 1)
    if len(content) > _MAX_SETTINGS_BYTES:
        raise click.ClickException(f"{settings} is past the limit of 1 MB for a settings file.")
    try:
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        given = tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise click.ClickException(f"{settings} is not valid UTF-8 TOML: {error}") from error
    for key in ("budget", "response"):
        if key not in given:
            raise click.ClickException(f"{settings} needs `{key}`, above the first [section].")
    for key in sorted({"path", "device", "self"} & set(given)):
        raise click.ClickException(f"{settings}: `{key}` is not a setting of a campaign.")

    from bts_red.campaign.campaign import Campaign
    from bts_red.tables.table import Table

    if "candidates" in given:
        given["candidates"] = Table.read(settings.parent / str(given["candidates"]), [])
        shared.say(given["candidates"].notes)
    path = path or settings.with_suffix(".db")
    try:
        Campaign(**given, path=path)
    except ValueError as error:
        raise click.ClickException(f"{settings}: {error}") from error
    shared.say([f"Created {path}. Next, `bts-red ask {path}`, or first tell it earlier results."])


@click.command()
@_campaign_argument
@click.option(
    "--run-sheet", is_flag=True, help="A row for each replicate, with an id, in random order."
)
@click.option("--pending", is_flag=True, help="Show the work already asked for, and plan nothing.")
@click.option("--discard-pending", is_flag=True, help="Give up on work that has no result yet.")
@shared.device_option
@shared.output_options
def ask(
    path: Path,
    run_sheet: bool,
    pending: bool,
    discard_pending: bool,
    device: str,
    output: Path | None,
    force: bool,
) -> None:
    """Plan the next round, and record it as pending.

    \b
    Examples:
      bts-red ask trial.db
      bts-red ask trial.db --run-sheet --output round2.xlsx
      bts-red ask trial.db --pending
    """
    if pending and discard_pending:
        raise click.UsageError("Give --pending or --discard-pending, not both.")
    shared.check_output(output, force, path)
    campaign = _open(path, device)
    if pending:
        shared.emit(campaign.pending(run_sheet=run_sheet), output, force)
        return
    if not discard_pending and (waiting := campaign.status()["pending"].sum()):
        shared.say([f"{waiting} replicates are still pending; this round is in addition to them."])
    work = campaign.ask(run_sheet=run_sheet, discard_pending=discard_pending)
    try:
        shared.emit(work, output, force)
    except OSError as error:
        raise click.ClickException(
            f"{error}. The round is recorded: get it with --pending."
        ) from error


@click.command()
@_campaign_argument
@click.argument("file", type=shared.EXISTING_FILE)
@shared.names_option(
    "--response", "The column of results, if named otherwise; several are replicates."
)
@shared.summary_options
@shared.reading_options
@click.option("--correct", is_flag=True, help="Let changed values replace the stored ones.")
@click.option("--repeat", is_flag=True, help="Accept a file without ids that was told before.")
def tell(
    path: Path,
    file: Path,
    response: list[str],
    sd: str | None,
    sem: str | None,
    count: str | None,
    correct: bool,
    repeat: bool,
    **reading: Any,
) -> None:
    """Store the results in a file. A blank stays pending; NA, n.d. or - is a failure.

    \b
    Examples:
      bts-red tell trial.db round2.xlsx
      bts-red tell trial.db earlier.csv --response rep1,rep2,rep3
      bts-red tell trial.db round2.xlsx --correct
    """
    from bts_red.campaign.campaign import columns_of
    from bts_red.tables.table import Table

    campaign = _open(path)
    factors, responses = columns_of(campaign)
    table = Table.read(file, ["id", *factors], response or list(responses), **reading)
    counts = campaign.tell(
        table,
        replicates=response or None,
        sd=sd,
        sem=sem,
        count=count,
        correct=correct,
        repeat=repeat,
    )
    summary = ", ".join(f"{number} {kind}" for kind, number in counts.items())
    shared.say(
        [*table.notes, f"Replicates: {summary}; {campaign.status()['pending'].sum()} pending."]
    )


@click.command()
@_campaign_argument
def status(path: Path) -> None:
    """Count each round's conditions and replicates.

    \b
    Example:
      bts-red status trial.db
    """
    shared.emit(_open(path).status())


@click.command()
@_campaign_argument
@click.option("--omega", type=float, help="Judge by this ω, and not by the campaign's.")
@click.option(
    "--criterion",
    type=click.Choice(["posterior", "empirical", "lcb"]),
    default="posterior",
    help="Judge by the model, by raw results, or by a lower bound.",
)
@shared.device_option
def best(path: Path, omega: float | None, criterion: str, device: str) -> None:
    """Recommend a tested condition, with its mean, standard error and noise variance.

    \b
    Example:
      bts-red best trial.db --omega 0.5
    """
    shared.emit(_open(path, device).recommend(omega=omega, criterion=criterion))


@click.command()
@_campaign_argument
@click.option(
    "-o", "--output", type=shared.NEW_FILE, help="Defaults to the campaign's name with .html."
)
@shared.force_option
@shared.names_option("--factors", "One or two factors across which to plot.")
@shared.device_option
def report(path: Path, output: Path | None, force: bool, factors: list[str], device: str) -> None:
    """Write the recommendation and its plots as one HTML file.

    \b
    Example:
      bts-red report trial.db --output report.html --factors pH,ammonium
    """
    output = output or path.with_suffix(".html")
    shared.check_output(output, force, path)

    from bts_red.report import write_report

    write_report(_open(path, device), output, factors=factors or None, overwrite=force)
    shared.say([f"Wrote {output}."])


@click.command()
@_campaign_argument
@shared.output_options
def export(path: Path, output: Path | None, force: bool) -> None:
    """Give back every replicate, with failed, pending and corrected ones.

    \b
    Example:
      bts-red export trial.db --output everything.csv
    """
    shared.check_output(output, force, path)
    shared.emit(_open(path).export(), output, force)


COMMANDS = (init, ask, tell, status, best, report, export)
