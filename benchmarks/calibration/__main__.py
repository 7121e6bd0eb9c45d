"""For each kind of simulated data: how often intervals hold, and how often claims are false."""

from functools import partial

import click
import pandas as pd

from benchmarks.calibration.kinds import KINDS
from benchmarks.calibration.limits import LIMITED, claim_rates
from benchmarks.calibration.trial import averages
from benchmarks.regret.options import first_seed_option, workers_option
from benchmarks.regret.runner import on_one_thread, open_executor


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--kind", "kinds", multiple=True, type=click.Choice([*KINDS, *LIMITED]))
@click.option("--seeds", default=200, type=click.IntRange(1))
@first_seed_option
@workers_option
def main(kinds: tuple[str, ...], seeds: int, first_seed: int, workers: int | None) -> None:
    numbers = range(first_seed, first_seed + seeds)
    with open_executor(workers, None) as executor:
        for known, measure in ((KINDS, averages), (LIMITED, claim_rates)):
            if names := [name for name in kinds or known if name in known]:
                rows = executor.map(partial(on_one_thread, measure), names, [numbers] * len(names))
                click.echo(pd.DataFrame(rows, index=names).to_markdown(floatfmt=".2f") + "\n")


if __name__ == "__main__":
    main()
