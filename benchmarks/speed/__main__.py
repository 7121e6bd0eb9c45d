"""Time a round beside stock BoTorch and other peers, in turn and in one process."""

import json
import warnings
from pathlib import Path

import click
import pandas as pd
import torch
from tqdm import tqdm

from benchmarks.machine import describe, device_option
from benchmarks.speed.cases import (
    Case,
    against_other_peers,
    against_stock,
    messy_over_clean,
    traffic,
)
from benchmarks.speed.scale import approximation, at_scale

_SIZES = [(size, dim, 32) for size in (100, 300, 1000) for dim in (2, 6, 12)]
_SIZES += [(300, 6, 512), (3000, 6, 32)]


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option(
    "--out", default="results/speed.json", type=click.Path(dir_okay=False, path_type=Path)
)
@click.option("--data-sets", default=5, type=click.IntRange(1), help="The slow cases get one.")
@click.option("--largest", default=3000, type=click.IntRange(100), help="Skip larger comparisons.")
@click.option("--quick", is_flag=True, help="Tiny sizes, which only show that it runs.")
@device_option
def main(out: Path, data_sets: int, largest: int, quick: bool, device: torch.device) -> None:
    warnings.simplefilter("ignore")  # the peers warn freely
    torch.manual_seed(0)

    def cases(size: int, dim: int, paths: int = 32) -> list[Case]:
        count = data_sets if size * paths <= 32_000 else 1
        return [Case(size, dim, device, paths, seed=seed) for seed in range(count)]

    tiny = Case(20, 2, device, paths=4)
    warm_up = against_stock([tiny])
    # First, because a process seldom gives back the memory that the peers take.
    tables = {"scale": list(at_scale(device, 100 if quick else 1))}
    tables["approximation"] = list(approximation(device, 100 if quick else 1))
    tables["stock"] = (
        [warm_up]
        if quick
        else [
            against_stock(cases(size, dim, paths))
            for size, dim, paths in tqdm(_SIZES, "sizes")
            if size <= largest
        ]
    )
    typical = tiny if quick else Case(300, 6, device)
    tables["messy"] = [messy_over_clean([tiny] if quick else cases(300, 6))]
    tables["peers"] = list(against_other_peers(typical, 1, 100 if quick else 6400))
    tables["traffic"] = list(traffic(typical))
    usual = pd.DataFrame(tables["stock"]).query("conditions <= 1000 and paths <= 32")
    tables["medians"] = [usual[["paths ×", "cold ×", "warm ×"]].median().to_dict()]
    machine = describe(device) | {"threads": str(torch.get_num_threads())}
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(json.dumps({"machine": machine, **tables}, indent=2))
    for name, rows in tables.items():
        frame = pd.DataFrame(rows).map(_shorten, na_action="ignore").fillna("")
        click.echo(f"## {name}\n\n{frame.to_markdown(index=False, disable_numparse=True)}\n")
    click.echo("; ".join(f"{key}: {value}" for key, value in machine.items()))


def _shorten(cell: str | float) -> str:
    return (
        cell
        if isinstance(cell, str)
        else f"{cell:,.0f}"
        if cell >= 100
        else f"{round(cell, 3) + 0:.3g}"
    )


if __name__ == "__main__":
    main()
