"""Simulated data sets with a limit, most of which lack the evidence to judge it everywhere."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from botorch.models import ModelListGP
from numpy.random import Generator

from benchmarks.calibration.kinds import design, whole_plots
from benchmarks.calibration.surfaces import smooth
from bts_red import ReplicateData, ReplicateGP, ranking

SURE = 0.95  # the chance from which a limit is claimed to hold


@dataclass(frozen=True)
class Limited:
    """A row for each run at `X`, with an objective `y` and a response `z` under an upper `limit`.

    Attributes:
        z: NaN where it was not measured.
        truth: The true mean of `z` or, if the limit is `on_sd`, its true standard deviation.
        censored: -1 where `z` is only an upper bound on the result, and 1 where it is a lower one.
    """

    X: np.ndarray
    y: np.ndarray
    z: np.ndarray
    truth: np.ndarray
    limit: float
    censored: np.ndarray | None = None
    block: np.ndarray | None = None
    on_sd: bool = False


def complete(rng: Generator) -> Limited:
    """The control: both responses are measured in every run."""
    X, g = design(rng, 20, 4)
    y = rng.normal(smooth(rng, X.shape[1])(X), 0.1)
    return Limited(X, y, rng.normal(g, rng.uniform(0.05, 0.2)), g, rng.uniform(0.3, 0.8))


def missing_region(rng: Generator) -> Limited:
    """The response is measured only where the first input is low, and rises where it is not."""
    sample = complete(rng)
    beyond = sample.X[:, 0] - np.quantile(sample.X[:, 0], rng.uniform(0, 0.7))
    truth = sample.truth + rng.uniform(0, 4) * beyond.clip(0)
    return replace(sample, z=np.where(beyond > 0, np.nan, sample.z), truth=truth)


def missing_category(rng: Generator) -> Limited:
    """Of six categories, one to three related ones are measured. The rest are unlike them."""
    category = np.arange(6).repeat(5)
    measured = category < rng.integers(1, 4)
    truth = np.where(measured, rng.normal(1, 0.1, 6)[category], rng.normal(2, 1, 6)[category])
    y, z = rng.normal(rng.standard_normal(6)[category], 0.3), rng.normal(truth, 0.05)
    return Limited(np.eye(6)[category], y, np.where(measured, z, np.nan), truth, 2.0)


def mostly_censored(rng: Generator) -> Limited:
    """An impurity that is detected in a fifth of the runs or so, with a limit below detection."""
    sample, spread = complete(rng), rng.uniform(2, 10)
    truth = 0.01 * spread**sample.truth
    z = truth * rng.lognormal(-0.02, 0.2, len(truth))
    return _below_detection(sample, z, truth, float(np.quantile(z, rng.uniform(0.7, 0.9))), rng)


def wholly_censored(rng: Generator) -> Limited:
    """The same, where it is never detected."""
    sample = complete(rng)
    truth = 0.01 * rng.uniform(1, 3) ** sample.truth
    z = truth * rng.lognormal(-0.005, 0.1, len(truth))
    return _below_detection(sample, z, truth, z.max() * rng.uniform(1, 2), rng)


def _below_detection(
    sample: Limited, z: np.ndarray, truth: np.ndarray, least: float, rng: Generator
) -> Limited:
    limit = least * rng.uniform(0.3, 0.95)
    return replace(sample, z=z.clip(least), truth=truth, limit=limit, censored=-1 * (z < least))


def saturated(rng: Generator) -> Limited:
    """A limit on the sd, which rises with the mean into a range that the instrument cannot read."""
    X, f = design(rng, 20, 8)
    sd, most = 0.02 + rng.uniform(0.05, 0.2) * f**3, rng.uniform(0.4, 0.7)
    z, limit = rng.normal(f, sd), rng.uniform(0.04, 0.1)
    return Limited(X, rng.normal(f, 0.1), z.clip(max=most), sd, limit, 1 * (z > most), on_sd=True)


def confounded(rng: Generator) -> Limited:
    """The first input has one setting in each round, and the rounds shift the response."""
    sample = whole_plots(rng)
    y, limit = rng.normal(sample.X[:, 1], 0.1), np.median(sample.f) + rng.normal(0, 1)
    return Limited(sample.X, y, sample.y, sample.f, limit, block=sample.block)


LIMITED = {
    kind.__name__: kind
    for kind in (
        *(complete, missing_region, missing_category),
        *(mostly_censored, wholly_censored, saturated, confounded),
    )
}


def count_claims(kind: str, seed: int) -> dict[str, int]:
    """How many tested conditions of one data set meet the limit, and how many are said to."""
    sample = LIMITED[kind](np.random.default_rng([seed, len(kind)]))
    models = ModelListGP(_fit(sample, sample.y, None), _fit(sample, sample.z, sample.censored))
    ranks = ranking(
        models,
        objective=lambda Y, X=None: Y[..., 0],
        constraints=None if sample.on_sd else [lambda Y, X=None: Y[..., 1] - sample.limit],
        max_sd={1: sample.limit} if sample.on_sd else None,
    )
    assert ranks.p_feasible is not None
    rows = (ranks.X[:, None] == torch.tensor(sample.X)).all(2).int().argmax(1).numpy()
    met, claimed = sample.truth[rows] <= sample.limit, ranks.p_feasible.numpy() >= SURE
    return {
        "met": met.sum(),
        "claimed": claimed.sum(),
        "false": (claimed & ~met).sum(),
        "winner claimed": claimed[0],
        "winner false": claimed[0] & ~met[0],
    }


def claim_rates(kind: str, seeds: range) -> pd.Series:
    """The claims of all the data sets together. A share of no claims is zero."""
    total = pd.DataFrame([count_claims(kind, seed) for seed in seeds]).sum()
    return pd.Series(
        {
            "claims": total["claimed"],
            "false": total["false"] / max(total["claimed"], 1),
            "true ones found": (total["claimed"] - total["false"]) / max(total["met"], 1),
            "winners claimed": total["winner claimed"],
            "false among those": total["winner false"] / max(total["winner claimed"], 1),
        }
    )


def _fit(sample: Limited, values: np.ndarray, censored: np.ndarray | None) -> ReplicateGP:
    kept = ~np.isnan(values)
    X, y = torch.tensor(sample.X[kept]), torch.tensor(values[kept])
    block, side = (None if v is None else torch.tensor(v[kept]) for v in (sample.block, censored))
    data = ReplicateData.from_replicates(X, y, block=block, censored=side)
    bounds = torch.tensor([[0.0], [1.0]]).expand(2, sample.X.shape[1])
    return ReplicateGP(data, bounds=bounds).fit()
