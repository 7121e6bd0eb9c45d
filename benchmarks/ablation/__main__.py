"""Take out each part of the model and of the search in turn, and measure what is lost.

A regret above 1, or a negative change in the coverage of the 95% interval, speaks for the part.
"""

from pathlib import Path

import click

from benchmarks.ablation.parts import PARTS
from benchmarks.ablation.tables import write_tables
from benchmarks.ablation.trial import run_trial, runs
from benchmarks.regret.options import data_option, first_seed_option, out_option, workers_option
from benchmarks.regret.planner import ROUNDS
from benchmarks.regret.runner import collect, open_executor
from benchmarks.regret.scores import Scores


@click.command(help=__doc__, context_settings={"show_default": True})
@data_option
@out_option(default="results/ablation")
@click.option("--part", "parts", multiple=True, type=click.Choice(list(PARTS)))
@click.option("--seeds", default=16, type=click.IntRange(1))
@first_seed_option
@click.option("--rounds", default=ROUNDS, type=click.IntRange(1))
@workers_option
def main(
    data: Path | None,
    out: Path,
    parts: tuple[str, ...],
    seeds: int,
    first_seed: int,
    rounds: int,
    workers: int | None,
) -> None:
    names, has_data = list(dict.fromkeys(parts or PARTS)), data is not None
    wanted = list(runs(names, range(first_seed, first_seed + seeds), has_data))
    with open_executor(workers, None) as executor:
        folder = (data or Path()).absolute()
        records = collect(wanted, out / "runs", executor, folder, "cpu", rounds, run_trial)
    (out / "tables.md").write_text(
        tables := write_tables(Scores(records), names, has_data), "utf-8"
    )
    click.echo(tables)


if __name__ == "__main__":
    main()
