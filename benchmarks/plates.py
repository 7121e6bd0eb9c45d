"""Regret on 96-well plates with a simulated edge effect, over that on plates without one."""

from functools import partial

import click
import numpy as np
from scipy.optimize import minimize

from benchmarks.calibration.surfaces import smooth
from benchmarks.regret.catalog import Run
from benchmarks.regret.options import first_seed_option, workers_option
from benchmarks.regret.runner import on_one_thread, open_executor
from benchmarks.regret.scores import Scores
from bts_red import Campaign

_DIM, _NOISE, _EDGE = 4, 0.5, -4.0  # the last two in sds of f
_WAYS = ("no edge", "edge", "edge, wells unknown")


def regrets(run: Run, rounds: int) -> dict[str, dict[str, list[float]]]:
    rng = np.random.default_rng(run.seed)
    f, names = smooth(rng, _DIM), [f"x{j}" for j in range(_DIM)]
    X = rng.random((50_000, _DIM))
    values = f(X)
    factors = {name: {"low": 0, "high": 1} for name in names}
    plate = None if run.method == _WAYS[2] else "8x12"
    campaign, curve = Campaign(factors, response="y", budget=96, plate=plate, seed=run.seed), []
    for _ in range(rounds):
        sheet = campaign.ask(run_sheet=True)  # by well, or else in random order
        row, column = np.divmod(np.arange(96), 12)
        edge = ((row % 7 == 0) | (column % 11 == 0)) * (run.method != _WAYS[0])
        noise = _EDGE * edge + rng.normal(0, _NOISE, 96)
        campaign.tell(sheet.assign(y=f(sheet[names].to_numpy()) + values.std() * noise))
        curve.append(f(campaign.recommend()[names].to_numpy())[0])
    top = -minimize(lambda x: -f(x[None])[0], X[values.argmax()], bounds=[(0, 1)] * _DIM).fun
    return {"regret": {"posterior": list((top - np.array(curve)) / values.std())}}


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--seeds", default=100, type=click.IntRange(1))
@first_seed_option
@click.option("--rounds", default=3, type=click.IntRange(1))
@workers_option
def main(seeds: int, first_seed: int, rounds: int, workers: int | None) -> None:
    runs = [Run("plates", way, first_seed + offset) for offset in range(seeds) for way in _WAYS]
    with open_executor(workers, None) as executor:
        records = executor.map(partial(on_one_thread, regrets), runs, [rounds] * len(runs))
        scores = Scores(dict(zip(runs, records)))
    for way in _WAYS[1:]:
        mean, last = (
            scores.ratio(("plates", way), ("plates", _WAYS[0]), end) for end in (False, True)
        )
        click.echo(f"{way}: {mean} over all rounds, and {last} after the last")


if __name__ == "__main__":
    main()
