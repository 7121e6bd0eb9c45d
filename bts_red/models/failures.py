"""Where runs fail: a GP on the log odds, by Laplace's approximation."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bts_red._pooling import total
from bts_red.data import Rows
from bts_red.models.exact import ExactPosterior
from bts_red.models.fitting import MarginalLikelihood, minimize
from bts_red.models.priors import MIN_NOISE, NOISE_LEVEL, hyperprior
from bts_red.models.setup import Setup

# Candidates for the stretch of the lengthscales, the outputscale and the roughness: a gentle
# trend, a sharp edge, and conditions that fail each on their own.
_SHAPES = (
    (1.0, 4.0, 0.01),
    (2.0, 100.0, 0.01),
    (4.0, 900.0, 0.01),
    (12.0, 1e4, 0.01),
    (1.0, 1.0, 9.0),
)
_EVIDENCE = 3.0  # nats over a constant rate
_STEPS = 25
_MAX_CONDITIONS = 600


class Failures(NamedTuple):
    """The chance that a run fails: `rate` everywhere, or else by the GP on its `log_odds`.

    With the GP, `rate` is that of the safer conditions, which is no reason to avoid anything.
    """

    rate: float = 0.0
    log_odds: ExactPosterior | None = None

    @classmethod
    def learn(cls, setup: Setup, rows: Rows) -> Failures:
        runs = total(rows.n, rows.group, len(rows.X))
        failed = total(rows.n * rows.mean.isnan(), rows.group, len(rows.X))
        count, rate = float(failed.sum()), float(failed.sum() / runs.sum())
        if count < 2 or len(runs) < 2 or not setup.robust:
            return cls(rate)
        kept = runs.nonzero()[:, 0]
        kept = kept[:: 1 + (len(kept) - 1) // _MAX_CONDITIONS]
        U, runs, failed = setup.to_unit(rows.X[kept]), runs[kept], failed[kept]
        # A regression on the shares that failed finds which inputs matter.
        y = (failed / runs - rate) / math.sqrt(rate * (1 - rate))
        prior = hyperprior(U, NOISE_LEVEL, ties=setup.ties)
        objective = MarginalLikelihood("se", U, y, 0 * y + MIN_NOISE, 1 / runs, prior)
        lengthscales = minimize(objective, restart=False).theta[:-2]
        best: tuple[float, ExactPosterior | None]
        level = math.log(rate / (1 - rate))
        best = float(_log_likelihood(0 * y + level, failed, runs)) + _EVIDENCE, None
        for stretch, *scales in _SHAPES:
            parameters = np.concatenate([lengthscales + math.log(stretch), np.log(scales), [level]])
            gp = ExactPosterior.of_parameters("se", parameters, U, y, runs, setup.inputs)
            best = max(best, _laplace(gp, failed, runs), key=lambda pair: pair[0])
        if (log_odds := best[1]) is None:
            return cls(rate)
        # Measured, not predicted: where failures are certain, the GP overshoots on both sides.
        chance = log_odds.mean(rows.X[kept])
        safer = chance <= chance[failed < runs].median()
        return cls(float(failed[safer].sum() / runs[safer].sum()), log_odds)

    def probability(self, X: Tensor) -> Tensor:
        if self.log_odds is None:
            return torch.full_like(X[:, 0], self.rate, dtype=torch.float64)
        return self.log_odds.mean(X).sigmoid()

    def excess(self, X: Tensor) -> Tensor:
        """The chance of failing for a reason that other conditions do not have."""
        return ((self.probability(X) - self.rate) / (1 - self.rate)).clamp_min(0)


def _log_likelihood(log_odds: Tensor, failed: Tensor, runs: Tensor) -> Tensor:
    return (failed * log_odds - runs * torch.logaddexp(log_odds, 0 * log_odds)).sum()


def _laplace(gp: ExactPosterior, failed: Tensor, runs: Tensor) -> tuple[float, ExactPosterior]:
    """The log evidence, and the GP whose mean is the mode."""
    latent = torch.zeros_like(runs)
    for _ in range(_STEPS):
        chance = (gp.offset + latent).sigmoid()
        information = (runs * chance * (1 - chance)).clamp_min(1e-6)
        step = ((failed - runs * chance) / information).clamp(-30, 30)
        gp = replace(gp, residual=latent + step, noise=1 / information)
        previous, latent = latent, gp.residual - gp.noise * gp.alpha
        if (latent - previous).abs().max() < 0.05:
            break
    evidence = _log_likelihood(gp.offset + latent, failed, runs) - latent @ gp.alpha / 2
    return float(evidence - (gp.cholesky.diagonal() * information.sqrt()).log().sum()), gp
