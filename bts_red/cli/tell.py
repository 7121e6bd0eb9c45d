"""The command that stores a file of results in a campaign."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bts_red.cli import shared
from bts_red.cli.campaigns import campaign_argument, open_campaign
from bts_red.cli.sections import Sectioned

if TYPE_CHECKING:
    from bts_red.campaign.campaign import Campaign
    from bts_red.study.design import Design
    from bts_red.tables.grids import Grid
    from bts_red.tables.table import Table


@click.command(cls=Sectioned)
@campaign_argument
@click.argument("file", type=shared.EXISTING_FILE)
@shared.names_option(
    "--response", "The column of results, if named otherwise; several are replicates."
)
@shared.summary_options
@shared.reading_options
@click.option(
    "--plate",
    "plates",
    multiple=True,
    callback=shared.split_names,
    metavar="N",
    help="The run sheet's plate for each grid, if more are open.",
)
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
    unit: list[str],
    stack: list[str],
    plates: list[str],
    **reading: Any,
) -> None:
    """Store the results in a file. A blank or TBD stays pending; NA, n.d. or - is a failure.

    \b
    Examples:
      bts-red tell trial.db round2.xlsx
      bts-red tell trial.db earlier.csv --response rep1,rep2,rep3
      bts-red tell trial.db columns.csv --stack control,low,high
      bts-red tell trial.db round2.xlsx --correct
      bts-red tell trial.db reader.txt --plate 3 --read-as "OVRFLW=>3.5"
    """
    from bts_red.campaign.campaign import design_of, state_of
    from bts_red.cli.commas import whole_names
    from bts_red.cli.opening import check_stack_options, open_stacked
    from bts_red.tables.units import merge_units
    from bts_red.tables.unused import without_unused

    campaign = open_campaign(path)
    design = design_of(campaign)
    names, columns = design.space.names, design.targets.columns
    response, unit, stack, _ = whole_names([response, unit, stack, names], file, reading)
    with state_of(campaign) as state:
        reading["read_as"] = state.settings["read_as"] | reading["read_as"]
    if stack:
        of_plates = {"layout": reading.pop("layout"), "grid": reading.pop("grid"), "plate": plates}
        check_stack_options(response or columns, sd=sd, sem=sem, count=count, **of_plates)
        others = [*unit, *design.companions, *design.blocks]
        table, factors = open_stacked(
            file, stack, names, (response or columns)[0], others, **reading
        )
        if len(factors) > len(names):
            raise click.ClickException(
                f"{file} has a column for each factor, so none is left for the headers of --stack. "
                "If those columns are replicates, list them with --response."
            )
    else:
        letters = [*response, *unit, *filter(None, (sd, sem, count))]
        table = _open(
            campaign, file, response, plates, repeat, correct, unit, letters=letters, **reading
        )
    if unit:
        # With ids or plates, a row without factors may still be a run that the campaign knows.
        if design.plate is None and not table.has("id"):
            table = without_unused(table, names)
        values = response or list(filter(table.has, columns))
        table = merge_units(table, unit, list(filter(table.has, names)), values, design.blocks)
    own_names = (stack or table.is_of_plates) and _has_own_names(table, response, design)
    counts = campaign.tell(
        table,
        replicates=None if own_names else response or None,
        sd=sd,
        sem=sem,
        count=shared.count_or_column(count, table),
        correct=correct,
        repeat=repeat,
    )
    summary = ", ".join(f"{number} {kind}" for kind, number in counts.items())
    shared.say(
        [*table.notes, f"Replicates: {summary}; {campaign.status()['pending'].sum()} pending."]
    )


def _open(
    campaign: Campaign,
    file: Path,
    response: list[str],
    plates: list[str],
    repeat: bool,
    correct: bool,
    unit: list[str],
    *,
    layout: Path | None,
    grid: list[int],
    **reading: Any,
) -> Table:
    """The file's table, or its grids or list on the campaign's plates or beside a `layout`."""
    from bts_red.campaign.campaign import design_of, state_of
    from bts_red.campaign.plates import table_of_grids
    from bts_red.cli.opening import list_with_layout, open_results, table_with_layout
    from bts_red.tables.well_lists import named_readings, on_plate

    design = design_of(campaign)
    names, columns = design.space.names, design.targets.columns

    def of_grids(grids: list[Grid]) -> Table:
        with state_of(campaign) as state:
            stacked = all(any(each.is_named(name) for each in grids) for name in names)
            if layout is None and not (stacked and not plates and not state.pending):
                return table_of_grids(state, grids, response, plates, grid, repeat, correct)
        wanted = response or [c for c in columns if any(g.is_named(c) for g in grids)] or columns
        return table_with_layout(grids, layout, names, wanted, design.companions, grid)

    def of_list(wells: Table) -> Table:
        wanted = response or list(filter(wells.has, columns)) or columns
        if plates:
            wells = on_plate(wells, plates, design.block or "plate")
        if layout is None:
            return named_readings(wells, wanted, [*names, *design.companions])
        return list_with_layout(wells, layout, names, wanted, design.companions, bool(unit))

    return open_results(
        file,
        ["id", *names],
        response,
        of_grids,
        must_be_grids=bool(layout or plates or grid),
        of_list=of_list if (layout or plates) and not grid else None,
        optional=[] if response else columns,
        **reading,
    )


def _has_own_names(table: Table, response: list[str], design: Design) -> bool:
    """Whether a `table` that we put together needs no `response` to point out its results."""
    from bts_red.tables.cells import find

    if any(map(table.has, design.targets.columns)):
        return True
    # Covariates can be told alone, ahead of the results.
    results = [name for name in response if table.has(name) and not find(name, design.companions)]
    return not results and any(map(table.has, design.companions))
