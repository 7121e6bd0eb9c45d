"""One data set, fitted once with the defaults, and what was said of it against the truth."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.calibration.kinds import KINDS, Sample
from bts_red import ReplicateData, ReplicateGP, ranking


def fit_sample(sample: Sample, device: torch.device | str = "cpu", **options: Any) -> ReplicateGP:
    X, y = (torch.tensor(values).to(device) for values in (sample.X, sample.y))
    block = None if sample.block is None else torch.tensor(sample.block)
    bounds = torch.tensor([[0.0], [1.0]]).expand(2, X.shape[1])
    data = ReplicateData.from_replicates(X, y, block=block)
    return ReplicateGP(data, bounds=bounds, **options).fit()


def verdict(kind: str, seed: int) -> dict[str, float]:
    """Lengths are in sds of f."""
    sample = KINDS[kind](np.random.default_rng([seed, len(kind)]))
    model, X = fit_sample(sample), torch.tensor(sample.X)
    ranks = ranking(model, maximize=sample.maximize, interval=0.95)
    assert ranks.low is not None and ranks.high is not None and ranks.p_best is not None

    rows = (ranks.X[:, None] == X).all(2).int().argmax(1).numpy()
    judged = np.ones(len(rows), dtype=bool) if sample.judged is None else sample.judged[rows]
    truth, unit = sample.f[rows], sample.f[rows][judged].std()
    best = truth.max() if sample.maximize else truth.min()
    inside = (ranks.low.numpy() <= truth) & (truth <= ranks.high.numpy())
    error = ranks.mean.numpy() - truth
    return {
        "holds": inside[0],
        "holds anywhere": inside[judged].mean(),
        "off by 4 sem": abs(error[0]) > 4 * float(ranks.sem[0]),
        "width": float(ranks.high[0] - ranks.low[0]) / unit,
        "bias": error[judged].mean() / unit,
        "regret": abs(best - truth[0]) / unit,
        "p_best too high by": float(ranks.p_best.max()) - (truth[ranks.p_best.argmax()] == best),
    }


def averages(kind: str, seeds: range) -> pd.Series:
    return pd.DataFrame([verdict(kind, seed) for seed in seeds], dtype=float).mean()
