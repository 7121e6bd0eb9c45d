"""Replay tables of real results through the library's defaults, and print the regret by round."""

from pathlib import Path

import click
import pandas as pd
import torch

from benchmarks.machine import device_option
from benchmarks.regret.catalog import TASKS, Run
from benchmarks.regret.trial import run_trial


@click.command(help=__doc__)
@click.argument("problems", nargs=-1, type=click.Choice(list(TASKS)))
@click.option("--data", required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--seeds", default=10, show_default=True, type=click.IntRange(1))
@device_option
def main(problems: tuple[str, ...], data: Path, seeds: int, device: torch.device) -> None:
    columns = {}
    for name in problems or ("crossed_barrel", "rice_planting"):
        records = [run_trial(Run(name, "ours", seed), data, str(device)) for seed in range(seeds)]
        regret = pd.DataFrame(record["regret"]["posterior"] for record in records)
        columns[f"{name} (B = {TASKS[name].budget})"] = regret.mean()
    table = pd.DataFrame(columns).rename(index=lambda index: index + 1).rename_axis("round")
    click.echo(f"Simple regret in the response's units, mean of {seeds} seeds")
    click.echo(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
