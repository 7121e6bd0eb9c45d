"""For each kind of simulated data: how often the 95% interval holds the truth, and more."""

from functools import partial

import click
import pandas as pd

from benchmarks.calibration.kinds import KINDS
from benchmarks.calibration.trial import averages
from benchmarks.regret.options import first_seed_option, workers_option
from benchmarks.regret.runner import on_one_thread, open_executor


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--kind", "kinds", multiple=True, type=click.Choice(list(KINDS)))
@click.option("--seeds", default=200, type=click.IntRange(1))
@first_seed_option
@workers_option
def main(kinds: tuple[str, ...], seeds: int, first_seed: int, workers: int | None) -> None:
    names, numbers = list(kinds or KINDS), range(first_seed, first_seed + seeds)
    with open_executor(workers, None) as executor:
        table = pd.DataFrame(
            executor.map(partial(on_one_thread, averages), names, [numbers] * len(names)),
            index=names,
        )
    click.echo(table.to_markdown(floatfmt=".2f"))


if __name__ == "__main__":
    main()
