"""Compare the regret of this library with the paper's methods and with common peers."""

import json
from pathlib import Path

import click
import torch

from benchmarks.machine import describe, device_option
from benchmarks.regret.catalog import NAMES, TASKS, runs
from benchmarks.regret.options import data_option, first_seed_option, out_option, workers_option
from benchmarks.regret.planner import ROUNDS
from benchmarks.regret.plots import plot_regret
from benchmarks.regret.runner import collect, open_executor
from benchmarks.regret.scores import Scores
from benchmarks.regret.tables import write_tables

_HEADLINE = ("rice_planting", "ato", "san", "lunar_lander")


@click.command(help=__doc__, context_settings={"show_default": True})
@data_option
@out_option(default="results/regret")
@click.option("--quick", is_flag=True, help="The synthetic problems, with 2 seeds and 2 rounds.")
@click.option("--problem", "problems", multiple=True, type=click.Choice(list(TASKS)))
@click.option("--method", "methods", multiple=True, type=click.Choice(NAMES))
@click.option("--seeds", default=16, type=click.IntRange(1))
@first_seed_option
@workers_option
@click.option("--scheduler", help="The address of a Dask scheduler, in place of local processes.")
@device_option
def main(
    data: Path | None,
    out: Path,
    quick: bool,
    problems: tuple[str, ...],
    methods: tuple[str, ...],
    seeds: int,
    first_seed: int,
    workers: int | None,
    scheduler: str | None,
    device: torch.device,
) -> None:
    tasks = list(problems) or [
        name
        for name, task in TASKS.items()
        if (name in ("synthetic", "synthetic_mv") if quick else data or not task.needs_data)
    ]
    if data is None and any(TASKS[name].needs_data for name in tasks):
        raise click.UsageError(f"Some of {tasks} need --data.")
    data = (data or Path()).absolute()
    try:
        for name in tasks:  # finds a missing file now, and builds the SVM grid once
            TASKS[name].make(data, first_seed)
    except FileNotFoundError as error:
        raise click.BadParameter(str(error), param_hint="--data") from error
    wanted = list(runs(tasks, list(methods or NAMES), 2 if quick else seeds, first_seed))
    if not wanted:
        raise click.UsageError(f"None of {list(methods)} applies to {tasks}.")
    with open_executor(workers, scheduler) as executor:
        records = collect(wanted, out / "runs", executor, data, str(device), 2 if quick else ROUNDS)
    scores = Scores(records)
    (out / "tables.md").write_text(tables := write_tables(scores), "utf-8")
    (out / "machine.json").write_text(json.dumps(describe(device), indent=2))
    plot_regret(scores, scores.tasks).savefig(out / "regret.png", dpi=90)
    if set(_HEADLINE) <= set(scores.tasks):
        plot_regret(scores, list(_HEADLINE)).savefig(out / "headline.png", dpi=110)
    click.echo(f"{tables}\nThe tables, the plots and each run are in {out}.")


if __name__ == "__main__":
    main()
