"""Commands that set up a campaign, plan its rounds, change it and export it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from bts_red._words import counted
from bts_red.cli import shared
from bts_red.cli.toml import read_settings

if TYPE_CHECKING:
    import pandas as pd

    from bts_red.campaign.campaign import Campaign

campaign_argument = click.argument("path", metavar="CAMPAIGN", type=shared.EXISTING_FILE)


def open_campaign(path: Path, device: str = "cpu") -> Campaign:
    from bts_red.campaign.campaign import Campaign

    return Campaign.open(path, device=device)


def as_text(campaign: Campaign, frame: pd.DataFrame) -> pd.DataFrame:
    """One of a campaign's frames, with the categories None and tuples as a file must have them."""
    from bts_red.campaign.campaign import design_of

    return design_of(campaign).space.spelled_out(frame)


@click.command()
@click.argument("settings", type=shared.EXISTING_FILE)
@click.argument("path", metavar="[CAMPAIGN]", type=shared.NEW_FILE, required=False)
@shared.block_option
@shared.family_option
@shared.robust_option
def init(
    settings: Path,
    path: Path | None,
    block: list[str],
    family: str | dict[str, str] | None,
    no_robust: bool,
) -> None:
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
    from bts_red.campaign.campaign import Campaign

    given = read_settings(settings) | ({"robust": False} if no_robust else {})
    given |= {key: value for key, value in (("family", family), ("block", block)) if value}
    for key in ("budget", "objectives" if "objectives" in given else "response"):
        if key not in given:
            raise click.ClickException(f"{settings} needs `{key}`, above the first [section].")
    path = path or settings.with_suffix(".db")
    try:
        Campaign(**given, path=path)
    except ValueError as error:
        raise click.ClickException(f"{settings}: {error}") from error
    shared.say([f"Created {path}. Next, `bts-red ask {path}`, or first tell it earlier results."])


@click.command()
@campaign_argument
@click.option(
    "--run-sheet", is_flag=True, help="A row for each replicate, with an id, in random order."
)
@click.option("--pending", is_flag=True, help="Show the work already asked for, and plan nothing.")
@click.option("--discard-pending", is_flag=True, help="Give up on work that has no result yet.")
@click.option("--confirm", is_flag=True, help="Test nothing new, and separate the leaders.")
@click.option(
    "--budget",
    type=shared.amount,
    metavar="NUMBER",
    help="This round's budget, in place of the campaign's.",
)
@shared.fix_option
@shared.device_option
@shared.output_options
def ask(
    path: Path,
    run_sheet: bool,
    pending: bool,
    discard_pending: bool,
    confirm: bool,
    budget: float | None,
    fixed: list[tuple[str, str]],
    device: str,
    output: Path | None,
    force: bool,
) -> None:
    """Plan the next round, and record it as pending.

    \b
    Examples:
      bts-red ask trial.db
      bts-red ask trial.db --run-sheet --output round2.xlsx
      bts-red ask trial.db --budget 12 --fix temperature=35
      bts-red ask trial.db --confirm
      bts-red ask trial.db --pending
    """
    if pending and (discard_pending or confirm or fixed or budget is not None):
        raise click.UsageError("--pending plans nothing, so it goes with no option of a new round.")
    shared.check_output(output, force, path)
    campaign = open_campaign(path, device)
    if pending:
        _emit_work(campaign, campaign.pending(run_sheet=run_sheet), run_sheet, output, force)
        return
    if not discard_pending and (waiting := campaign.status()["pending"].sum()):
        shared.say([f"Still pending: {counted(waiting, 'replicate')}. This round is in addition."])
    request = {"confirm": confirm, "budget": budget, "fixed": dict(fixed)}
    work = campaign.ask(run_sheet=run_sheet, discard_pending=discard_pending, **request)  # type: ignore[arg-type]
    try:
        _emit_work(campaign, work, run_sheet, output, force)
    except OSError as error:
        raise click.ClickException(
            f"{error}. The round is recorded: get it with --pending."
        ) from error

    from bts_red.campaign.campaign import state_of, study_of
    from bts_red.study.notes import data_notes
    from bts_red.study.spending import spending_notes

    study = study_of(campaign)
    with state_of(campaign) as state:
        last = state.last_round()[0]
        runs = [record.condition for record in state.pending if record.round == last]
    shared.say([*data_notes(study), *spending_notes(study.design, runs, budget)])


def _emit_work(
    campaign: Campaign, work: pd.DataFrame, run_sheet: bool, output: Path | None, force: bool
) -> None:
    from bts_red.campaign.campaign import design_of
    from bts_red.tables.writing import plate_maps

    design, maps, work = design_of(campaign), None, as_text(campaign, work)
    if run_sheet and design.plate and output:
        names = [*design.space.names, work.columns[0]]
        maps = plate_maps(work, str(design.block), design.plate, names)
    shared.emit(work, output, force, maps)


@click.command()
@campaign_argument
def status(path: Path) -> None:
    """Count each round's conditions and replicates, and list what was changed.

    \b
    Example:
      bts-red status trial.db
    """
    from bts_red.campaign.campaign import design_of, state_of
    from bts_red.campaign.views import status_frame

    campaign = open_campaign(path)
    with state_of(campaign) as state:
        shared.emit(status_frame(state, excluded=True))
    changes = campaign.changes().itertuples(index=False)
    shared.say(
        f"After round {n}: {action} {subject}{': ' * bool(text)}{text}"
        for n, action, subject, text in changes
    )
    if not design_of(campaign).options.robust:
        shared.say(
            [
                "This campaign takes every value as it stands. To allow for wild values, long "
                "tails, shifts between rounds and failures, put `robust = true` in a TOML file and "
                f"run `bts-red amend {path} FILE`. `block` and `block_size` are turned on in the "
                "same way."
            ]
        )


@click.command()
@campaign_argument
@shared.output_options
def export(path: Path, output: Path | None, force: bool) -> None:
    """Give back every replicate, with failed, pending, excluded and corrected ones.

    \b
    Example:
      bts-red export trial.db --output everything.csv
    """
    shared.check_output(output, force, path)
    campaign = open_campaign(path)
    shared.emit(as_text(campaign, campaign.export()), output, force)


@click.command()
@campaign_argument
@click.argument("settings", type=shared.EXISTING_FILE)
def amend(path: Path, settings: Path) -> None:
    """Change the settings that a TOML file names. The rest stay, and so do all results.

    \b
    Example:
      bts-red amend trial.db wider.toml

    \b
    where wider.toml holds:
      budget = 60
      [factors]
      pH = { high = 8 }
      light = { low = 100, high = 400, past = 200 }  # new; earlier runs had 200
    """
    campaign, changes = open_campaign(path), read_settings(settings)
    before = len(campaign.changes())
    try:
        campaign.amend(**changes)
    except ValueError as error:
        raise click.ClickException(f"{settings}: {error}") from error
    made = campaign.changes()[before:]
    shared.say(
        [f"Changed {row.subject} {row.detail}." for row in made.itertuples()]
        or ["Nothing changed."]
    )


@click.command()
@campaign_argument
@click.argument("ids", nargs=-1, required=True)
@click.option("--reason", help="Why the results are left out.")
@click.option("--undo", is_flag=True, help="Take the results back.")
def exclude(path: Path, ids: tuple[str, ...], reason: str | None, undo: bool) -> None:
    """Leave results out of the model. They stay in the export.

    \b
    Examples:
      bts-red exclude trial.db R2-007 R2-008 --reason "tray dropped"
      bts-red exclude trial.db R2-007 --undo
    """
    changed = open_campaign(path).exclude(ids, reason=reason, undo=undo)
    shared.say([f"{'Took back' if undo else 'Left out'} {counted(changed, 'result')}."])
