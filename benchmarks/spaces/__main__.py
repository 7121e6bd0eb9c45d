"""Compare regret under a rule, in a conditional space and with unequal costs, with the peers'."""

from pathlib import Path

import click

from benchmarks.regret.catalog import Run
from benchmarks.regret.options import first_seed_option, out_option, workers_option
from benchmarks.regret.runner import collect, open_executor
from benchmarks.regret.scores import Scores
from benchmarks.regret.tables import as_markdown
from benchmarks.spaces.methods import METHODS, PEERS
from benchmarks.spaces.trial import run_trial

_SLOW = {"qlognei": 4, "ax": 8}  # which get one in so many seeds


@click.command(help=__doc__, context_settings={"show_default": True})
@out_option(default="results/spaces")
@click.option("--problem", "problems", multiple=True, type=click.Choice(list(PEERS)))
@click.option("--method", "methods", multiple=True, type=click.Choice(list(METHODS)))
@click.option("--seeds", default=48, type=click.IntRange(1))
@first_seed_option
@click.option("--rounds", default=6, type=click.IntRange(1))
@workers_option
def main(
    out: Path,
    problems: tuple[str, ...],
    methods: tuple[str, ...],
    seeds: int,
    first_seed: int,
    rounds: int,
    workers: int | None,
) -> None:
    wanted = [
        Run(task, method, first_seed + offset)
        for offset in range(seeds)
        for task in problems or PEERS
        for method in ("ours", *PEERS[task])
        if (method in methods or not methods) and offset * _SLOW.get(method, 1) < seeds
    ]
    with open_executor(workers, None) as executor:
        scores = Scores(collect(wanted, out / "runs", executor, Path(), "cpu", rounds, run_trial))
    rows = [
        {
            "problem": task,
            "peer": peer,
            "all rounds": str(ratio),
            "last round": str(scores.ratio((task, "ours"), (task, peer), last=True)),
            "our runs outside": f"{scores.entries(task, 'ours', 'outside').sum()}",
        }
        for task in scores.tasks
        for peer in PEERS[task]
        if (ratio := scores.ratio((task, "ours"), (task, peer)))
    ]
    click.echo(as_markdown({"Our regret over the peer's": rows}))


if __name__ == "__main__":
    main()
