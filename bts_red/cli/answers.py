"""Commands that say what a campaign has found."""

from pathlib import Path

import click

from bts_red.cli import shared
from bts_red.cli.campaigns import as_text, campaign_argument, open_campaign

_omega_option = click.option(
    "--omega", type=float, help="Judge by this ω, and not by the campaign's."
)
_interval_option = click.option(
    "--interval", type=float, help="Add the ends of each mean's interval, at a level such as 0.95."
)


@click.command()
@campaign_argument
@_omega_option
@_interval_option
@click.option(
    "--criterion",
    type=click.Choice(["posterior", "empirical", "lcb"]),
    default="posterior",
    help="Judge by the model, by raw results, or by a lower bound.",
)
@shared.fix_option
@shared.device_option
def best(
    path: Path,
    omega: float | None,
    interval: float | None,
    criterion: str,
    fixed: list[tuple[str, str]],
    device: str,
) -> None:
    """Recommend a tested condition, with its mean, standard error and noise variance.

    It also says how much single runs vary, how sure the answer is, and how much more could be
    gained.

    \b
    Example:
      bts-red best trial.db --omega 0.5
    """
    from bts_red.campaign.campaign import study_of
    from bts_red.study.answers import Answer
    from bts_red.study.notes import all_notes

    campaign = open_campaign(path, device)
    answer = Answer.of(study_of(campaign), omega, criterion, dict(fixed))
    shared.emit(as_text(campaign, answer.recommendation(interval)))
    shared.say(all_notes(answer))


@click.command()
@campaign_argument
@_omega_option
@_interval_option
@shared.device_option
@shared.output_options
def rank(
    path: Path,
    omega: float | None,
    interval: float | None,
    device: str,
    output: Path | None,
    force: bool,
) -> None:
    """List the tested conditions, best first, with each one's chance of being the best.

    \b
    Example:
      bts-red rank trial.db --output leaders.csv
    """
    from bts_red.campaign.campaign import study_of
    from bts_red.study.notes import data_notes

    shared.check_output(output, force, path)
    campaign = open_campaign(path, device)
    shared.emit(as_text(campaign, campaign.ranking(omega=omega, interval=interval)), output, force)
    shared.say(data_notes(study_of(campaign)))


@click.command()
@campaign_argument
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
    shared.check_output(output, force, path, (".html", ".htm"))

    from bts_red.campaign.campaign import design_of
    from bts_red.cli.commas import rejoined
    from bts_red.report import write_report

    campaign = open_campaign(path, device)
    (factors,) = rejoined([factors], [design_of(campaign).space.names])
    write_report(campaign, output, factors=factors or None, overwrite=force)
    shared.say([f"Wrote {output}."])
