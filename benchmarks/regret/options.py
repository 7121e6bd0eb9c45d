"""The options of every benchmark that collects runs."""

from functools import partial
from pathlib import Path

import click

_FOLDER = click.Path(file_okay=False, path_type=Path)

data_option = click.option(
    "--data", type=_FOLDER, help="The public data. Without it, only simulated problems run."
)
out_option = partial(click.option, "--out", type=_FOLDER, help="Runs found here are not repeated.")
first_seed_option = click.option(
    "--first-seed", default=0, type=click.IntRange(0), help="Tune on seeds from 1000 up."
)
workers_option = click.option(
    "--workers", type=click.IntRange(1), help="Local processes; one a core by default."
)
