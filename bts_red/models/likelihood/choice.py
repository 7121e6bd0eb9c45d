"""Which family the data ask for.

Each candidate is judged on the conditions' sums: by how well a GP on its scale explains their
means, by how well its V explains their variances, and by the values past a bound that it expects
and that never came.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bts_red._checks import InputError
from bts_red._device import fetch
from bts_red._pooling import Sums
from bts_red._words import show
from bts_red.models.gp.exact import ExactPosterior
from bts_red.models.gp.marginal import MarginalLikelihood
from bts_red.models.gp.newton import ROUGH, minimize
from bts_red.models.gp.priors import MIN_NOISE, NOISE_LEVEL, Hyper, Prior, hyperprior
from bts_red.models.likelihood.candidates import Values, tail
from bts_red.models.likelihood.dispersion import POWER_WIDTH, fit_power
from bts_red.models.likelihood.family import Family
from bts_red.models.runs import Runs
from bts_red.models.setup import Setup

_FEWEST_RUNS = 4
_MAX_JUDGED = 150  # conditions
_EVIDENCE = 3.0  # nats by which a link must beat the normal family
_FULL_TAIL = 6.0  # further nats, over which the link for a tail fades in


def choose_family(setup: Setup, runs: Runs, trust: Tensor, step: float) -> Family:
    """The family that `setup` names or, for "auto", that the trusted values ask for."""
    normal = Family(step=step)
    if setup.family == "normal" or (setup.family == "auto" and not setup.robust):
        return normal
    sums = runs.by_condition(trust)
    host = fetch(
        rows=torch.stack(runs.sums[:3]),
        trusted=trust > 0,
        means=sums.mean,
        errors=(sums.squares / sums.dof.clamp_min(1) / sums.n.clamp_min(1)).sqrt(),
        seen=sums.n > 0,
        dof=sums.dof.sum(),
        squares=sums.squares.sum(),
    )
    n, y, squares = host.rows[:, host.trusted > 0]
    values = Values(n, y, squares, farthest=float(np.abs(y).max()), step=step)
    if setup.family != "auto":
        if family := values.named(setup.family):
            return family
        size = y * (1 if (y > 0).sum() >= (y < 0).sum() else -1)
        worst = size.argmin() if size.min() < 0 else size.argmax()
        needs = "from 0 to 1, or from 0 to 100" if setup.family == "proportion" else "of one sign"
        row = int(runs.row[trust > 0][worst])
        error = InputError(
            f"`family` {setup.family!r} needs values {needs}, got {show(float(y[worst]))} in row "
            f"{row}. Correct or leave out that value, or choose another family."
        )
        error.row = row
        raise error
    if n.sum() < _FEWEST_RUNS:
        return normal
    if binary := values.binary():
        return binary

    (seen,) = host.seen.nonzero()
    means, ends = host.means[seen], np.array([host.rows[1].min(), host.rows[1].max()])
    errors = host.errors[seen]
    # Replicates that all agree, as those of a computed cost do, owe nothing to a bound.
    bounded = [] if host.dof > 0 == host.squares else values.within_reach()
    drawn_in = tail(means, errors, ends)
    rivals = [family for family in (*bounded, drawn_in) if family]
    if not rivals:
        return normal
    # Evenly by rank, so that both extremes are among them.
    ranks = np.unique(np.linspace(0, len(seen) - 1, _MAX_JUDGED).round().astype(int))
    rows = torch.from_numpy(np.sort(seen[means.argsort()[ranks]])).to(trust.device)
    trial = _Trial(setup, setup.to_unit(runs.X[rows]), sums.at(rows), bounded)
    baseline = trial.loss(normal) - _EVIDENCE
    gains = [baseline - trial.loss(family) for family in rivals]
    best = rivals[int(np.argmax(gains))]
    if not max(gains) > 0:
        return normal
    if best is drawn_in:
        faded = tail(means, errors, ends, strength=min(max(gains) / _FULL_TAIL, 1.0))
        return replace(faded, step=step) if faded else normal
    return best


@dataclass(frozen=True, eq=False)
class _Trial:
    """The `sums` at conditions `U`, whose values keep to the bounds of the families `bounded`."""

    setup: Setup
    U: Tensor
    sums: Sums
    bounded: list[Family]

    def loss(self, family: Family) -> float:
        """The negative log evidence, up to a constant that all families share."""
        sums, latent = self.sums, family.interior(self.sums.mean)
        mean, slope = family.link.mean(latent), family.link.slope(latent)
        log_steepness = family.link.steepness(mean).log()
        shape = (fit_power(family, log_steepness, sums.squares, sums.dof) * log_steepness).exp()
        variance = shape * (sums.squares / shape).sum() / sums.dof.sum().clamp_min(1)
        noise = variance / sums.n / slope**2
        scale = latent.var(correction=0).maximum(noise.median()).sqrt().clamp_min(1e-300)
        y, noise = (latent - latent.mean()) / scale, noise / scale**2 + MIN_NOISE
        means = MarginalLikelihood(self.setup.kernel, self.U, y, noise, 0 * y + 1, self._prior)
        others = (scale * slope).log().sum() + self._unseen(family, variance)
        if not family.is_linear:
            others = others - self._variance_evidence(family, log_steepness)
        return minimize(means, restart=False, tolerance=ROUGH).loss + float(others)

    @cached_property
    def _prior(self) -> Prior:
        return hyperprior(self.U, NOISE_LEVEL, ties=self.setup.ties)

    def _unseen(self, family: Family, variance: Tensor) -> Tensor:
        """-log of the chance that no run went past the bounds that `family` does not know."""
        loss, sd = variance.new_zeros(()), variance.sqrt().clamp_min(1e-300)
        bounds = {b for other in self.bounded for b in other.link.bounds} - {-math.inf, math.inf}
        for bound in sorted(bounds - set(family.link.bounds)):
            inside = (1 + ((self.sums.mean - bound).abs() / sd / math.sqrt(2)).erf()) / 2
            loss = loss - self.sums.n @ inside.log()
        return loss

    def _variance_evidence(self, family: Family, log_steepness: Tensor) -> Tensor | float:
        """How much better V explains the sample variances than a smooth function of x alone."""
        if self._log_variances is None:
            return 0.0
        rows, gp = self._log_variances
        x = log_steepness[rows] - log_steepness[rows].mean()
        information, score = x @ gp.solve(x[:, None])[:, 0], x @ gp.alpha
        precision, pull = POWER_WIDTH**-2, family.power * POWER_WIDTH**-2
        gain = (score + pull) ** 2 / (information + precision) - pull**2 / precision
        gain = (gain - (information / precision).log1p()) / 2
        return torch.logaddexp(gain, 0 * gain)  # a link may hold while the noise is level

    @cached_property
    def _log_variances(self) -> tuple[Tensor, ExactPosterior] | None:
        rows = ((self.sums.squares > 0) & (self.sums.dof >= 1)).nonzero()[:, 0]
        if len(rows) < 2:
            return None
        half = self.sums.dof[rows] / 2
        y = self.sums.squares[rows].log() - half.digamma()
        hyper = Hyper.of(self._prior.mode, self.U.shape[1])
        return rows, ExactPosterior.of_hyper(
            self.setup.kernel,
            hyper,
            self.U[rows],
            y - y.mean(),
            half.polygamma(1),
            self.setup.inputs,
            level=10.0,
        )
