"""Tune an SVM on scikit-learn's digits. One replicate trains on 100 images drawn at random."""

from pathlib import Path
from typing import Any

import click
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

from bts_red import Campaign
from bts_red.report import plot_surface


@click.command(help=__doc__)
@click.option("--rounds", default=6, show_default=True, type=click.IntRange(1))
@click.option("--plot", default="demo.png", show_default=True, type=click.Path(path_type=Path))
def main(rounds: int, plot: Path) -> None:
    images, digits = load_digits(return_X_y=True)

    def accuracy(parameters: dict[str, Any], seed: int) -> float:
        split = train_test_split(images / 16, digits, train_size=100, random_state=seed)
        return float(SVC(**parameters).fit(*split[::2]).score(*split[1::2]))

    factors = {
        "C": {"low": 0.1, "high": 1000, "log": True},
        "gamma": {"low": 0.001, "high": 3, "log": True},
    }
    campaign = Campaign(factors, response="accuracy", budget=40)
    best = campaign.run(accuracy, rounds=rounds).iloc[0]
    click.echo(campaign.status().to_string(index=False))
    click.echo(
        f"Recommended: C = {best['C']:.3g}, gamma = {best['gamma']:.3g}. Mean accuracy "
        f"{best['mean']:.3f} ± {best['sem']:.3f}; "
        f"sd between training sets {best['noise_var'] ** 0.5:.3f}."
    )
    plot_surface(campaign).savefig(plot, dpi=120)
    click.echo(f"Wrote {plot}.")


if __name__ == "__main__":
    main()
