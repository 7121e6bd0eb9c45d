"""Compare regret under limits, and hypervolume regret, with stock BoTorch at equal budgets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch

from benchmarks.machine import device_option
from benchmarks.regret.catalog import Run
from benchmarks.regret.options import data_option, first_seed_option, out_option, workers_option
from benchmarks.regret.runner import collect, open_executor
from benchmarks.regret.scores import Scores, geometric_mean
from benchmarks.regret.tables import as_markdown
from benchmarks.responses.problems import FRONTS, LIMITS, SIMULATED
from benchmarks.responses.trial import FRONT_PEERS, LIMIT_PEERS, ROUNDS, run_trial


@click.command(help=__doc__, context_settings={"show_default": True})
@data_option
@out_option(default="results/responses")
@click.option("--problem", "problems", multiple=True, type=click.Choice([*LIMITS, *FRONTS]))
@click.option(
    "--method", "methods", multiple=True, type=click.Choice(["ours", *LIMIT_PEERS, *FRONT_PEERS])
)
@click.option("--seeds", default=5, type=click.IntRange(1))
@first_seed_option
@click.option("--rounds", default=ROUNDS, type=click.IntRange(1))
@workers_option
@device_option
def main(
    data: Path | None,
    out: Path,
    problems: tuple[str, ...],
    methods: tuple[str, ...],
    seeds: int,
    first_seed: int,
    rounds: int,
    workers: int | None,
    device: torch.device,
) -> None:
    tasks = problems or ((*LIMITS, *FRONTS) if data else SIMULATED)
    if data is None and set(tasks) - set(SIMULATED):
        raise click.UsageError(f"Some of {list(tasks)} need --data.")
    wanted = [
        Run(task, method, first_seed + offset)
        for offset in range(seeds)
        for task in tasks
        for method in ("ours", *_peers(task))
        if method in methods or not methods
    ]
    with open_executor(workers, None) as executor:
        records = collect(
            wanted,
            out / "runs",
            executor,
            (data or Path()).absolute(),
            str(device),
            rounds,
            run_trial,
        )
    scores = Scores(records)
    tables = as_markdown(
        {"Limits": _rows(scores, list(LIMITS)), "Fronts": _rows(scores, list(FRONTS))}
    )
    (out / "tables.md").write_text(tables, "utf-8")
    click.echo(tables)


def _peers(task: str) -> tuple[str, ...]:
    return LIMIT_PEERS if task in LIMITS else FRONT_PEERS


def _rows(scores: Scores, tasks: list[str]) -> Iterator[dict[str, Any]]:
    ratios, speeds = {}, []
    for task in tasks:
        found = {
            peer: r for peer in _peers(task) if (r := scores.ratio((task, "ours"), (task, peer)))
        }
        if not found:
            continue
        best = max(found, key=lambda peer: found[peer].value)
        ratios[task] = found[best]
        speeds.append(
            min(scores.average(task, peer, "seconds") for peer in found)
            / scores.average(task, "ours", "seconds")
        )
        row = {
            "problem": task,
            "best peer": best,
            "our regret over its": str(found[best]),
            "times faster than the fastest": f"{speeds[-1]:.0f}",
        }
        if task in LIMITS:
            claimed, feasible = (
                scores.entries(task, "ours", key) for key in ("claimed", "feasible")
            )
            row["said to meet limits"] = f"{claimed.mean():.0%}"
            row["of those, truly"] = f"{feasible[claimed].mean():.0%}" if claimed.any() else ""
        yield row
    if ratios:
        yield {
            "problem": "all",
            "our regret over its": str(geometric_mean(ratios)),
            "times faster than the fastest": f"{np.exp(np.log(speeds).mean()):.0f}",
        }


if __name__ == "__main__":
    main()
