"""One sweep of the fit: the noise, and then the linear mixed model of the working values.

Near a point η, the link is taken as straight: a cell with the mean y has the working value
η + (y - μ(η)) / μ′(η), and a weight that follows from the fitted mean and not from its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bts_red._device import fetch
from bts_red._pooling import Sums
from bts_red.models.effects.design import Design
from bts_red.models.effects.equations import Reduction, Solution
from bts_red.models.effects.objective import Cells, MixedLikelihood, Parameters
from bts_red.models.effects.shifts import level_doubt
from bts_red.models.gp.exact import ExactPosterior
from bts_red.models.gp.low_rank import tractable
from bts_red.models.gp.newton import CLOSE, MAX_FITTED, ROUGH, minimize
from bts_red.models.gp.priors import MIN_CELL_NOISE, UNINFORMATIVE
from bts_red.models.learning.evidence import Evidence
from bts_red.models.learning.noise import Effort, NoiseFit, fit_noise
from bts_red.models.learning.state import Learned, Working
from bts_red.models.likelihood.family import Family
from bts_red.models.likelihood.noise import LogNoise

_LEVEL = 10.0  # the prior variance of f's overall level, over that of the results: next to flat
_MOST_KURTOSIS = 9.0  # more comes from a few conditions, and says little about the others
_FIRST_NOISE = 0.1  # as a share of the variance of the means, before any residual is known


class Scaling(NamedTuple):
    """The latent means' `offset` and `scale`, and the cells' `spread` in that scale."""

    offset: float
    scale: float
    spread: float

    @classmethod
    def of(cls, evidence: Evidence, family: Family, trust: Tensor, cells: Sums) -> Scaling:
        sums = evidence.runs.by_condition(trust)
        means, finer = (family.interior(each.mean) for each in (sums, cells))
        seen, filled = ((each.n > 0) / (each.n > 0).sum().double() for each in (sums, cells))
        offset, slope = seen @ means, family.link.slope(means)
        noise = (
            cells.squares / slope[evidence.runs.condition] ** 2
        ).sum() / cells.dof.sum().clamp_min(1)
        if evidence.known is not None:
            noise = (evidence.known.estimate(evidence.runs.X) / slope**2).median()
        variance = (seen @ (means - offset).square()).maximum(
            noise * seen @ (1 / sums.n.clamp_min(1))
        )
        host = fetch(
            offset=offset, sd=variance.sqrt(), spread=(filled @ (finer - offset).square()).sqrt()
        )
        # A spread that is only the rounding of equal values is no scale.
        scale = float(host.sd) if host.sd > 1e-14 * abs(host.offset) else 1.0
        return cls(float(host.offset), scale, max(float(host.spread) / scale, 1.0))


@dataclass(frozen=True, eq=False)
class Sweep:
    """The fit that starts from `working`. Tensors have an entry for each cell.

    Attributes:
        sums: The cells' trusted results, of which replicates may be `copies`.
        mean: The link's mean at the working point.
        slope: The user's units in one standardized latent unit there.
        z: The standardized working value.
    """

    evidence: Evidence
    working: Working
    sums: Sums
    copies: float
    scaling: Scaling
    mean: Tensor
    slope: Tensor
    z: Tensor
    design: Design
    noise: NoiseFit
    parameters: Parameters
    objective: MixedLikelihood

    @classmethod
    def run(
        cls,
        evidence: Evidence,
        family: Family,
        working: Working,
        start: Learned,
        effort: Effort,
        keep_kernel: bool = False,
    ) -> Sweep:
        runs, (sums, copies) = evidence.runs, evidence.cells(working.trust, family)
        scaling = Scaling.of(evidence, family, working.trust, sums)
        mean, slope = family.linearize(working.latent, working.doubt)
        design = evidence.design
        if not family.shifts_inside:
            gain = family.shift_slope(slope) / slope
            design = design.scaled(gain.new_zeros(design.size).index_put((runs.condition,), gain))
        slope = scaling.scale * slope
        z = (working.latent - scaling.offset) / scaling.scale
        z = z + ((sums.mean - mean) / slope).where(sums.n > 0, 0.0)
        noise = fit_noise(
            evidence, family, working, mean, _FIRST_NOISE * slope**2, start.noise, effort
        )

        variance = noise.variance(mean, runs.condition) / slope**2
        typical = variance.median().clamp_min(1e-300)
        objective = MixedLikelihood(
            evidence.setup.kernel,
            evidence.U,
            design,
            cells=_cells(
                z, sums._replace(squares=sums.squares / slope**2), variance, typical, noise
            ),
            level=_LEVEL * scaling.spread**2,
            prior=evidence.prior,
            first_noise=float(typical.log()),
        )
        parameters = start.parameters
        if effort is not Effort.NONE:
            parameters = _search(objective, parameters, effort, keep_kernel, noise)
        assert parameters is not None
        noise = noise.times(math.exp(parameters.noise) / typical)
        return cls(
            evidence,
            working,
            sums,
            copies,
            scaling,
            mean,
            slope,
            z,
            design,
            noise,
            parameters,
            objective,
        )

    @property
    def family(self) -> Family:
        return self.noise.family

    @cached_property
    def variance(self) -> Tensor:
        """σ² of one ordinary run, in the user's units."""
        return self.noise.variance(self.mean, self.design.condition)

    @cached_property
    def error(self) -> Tensor:
        """The variance that this noise gives the working value."""
        error = self.variance / self.slope**2 / self.sums.n
        return error.where(self.sums.n > 0, UNINFORMATIVE).clamp_max(UNINFORMATIVE)

    @cached_property
    def variances(self) -> Tensor:
        logs = np.append(self.parameters.shifts, self.parameters.interactions)
        return torch.from_numpy(np.exp(logs)).to(self.z.device)

    @cached_property
    def reduction(self) -> Reduction:
        own = self.design.in_cell @ self.variances[self.design.kinds :]
        return Reduction.of(self.design, self.z, (self.error + own).clamp_min(MIN_CELL_NOISE))

    @cached_property
    def without_effects(self) -> ExactPosterior:
        """The GP on the conditions' means, as if the effects were nil."""
        setup, (offset, scale, _) = self.evidence.setup, self.scaling
        shared = self.design.in_condition @ self.variances[self.design.kinds :]
        gp = ExactPosterior.of_hyper(
            setup.kernel,
            self.parameters.f,
            self.evidence.U,
            self.reduction.mean,
            1 / self.reduction.mass + shared,
            setup.inputs,
            offset=offset,
            scale=scale,
            level=self.objective.level,
        )
        return tractable(gp)

    @cached_property
    def solution(self) -> Solution:
        gp = self.without_effects
        return Solution(self.reduction, self.variances, gp.solve, gp.precision)

    @cached_property
    def inflation(self) -> float:
        """The factor on the posterior variance of f, for what a GP with fitted parameters omits.

        That is the doubt about them, and misfit that is heavier-tailed than a normal's, as beside a
        cliff. The latter shows in the kurtosis of the errors in predicting each cell from the rest.
        Without `robust`, the model too is taken as it stands.
        """
        if not self.evidence.setup.robust:
            return 1.0
        squares = self.solution.cell_alpha.square() / self.solution.cell_precision
        kurtosis = (self.sums.n > 0).sum() * squares.square().sum() / squares.sum().square()
        misfit = float((kurtosis / 3).nan_to_num().clamp(1, _MOST_KURTOSIS / 3)) ** 0.5
        return misfit * self.objective.on_at_most(MAX_FITTED).inflation(self.parameters.theta)

    @cached_property
    def level_doubt(self) -> float:
        """The standardized variance of the blocks' average shift."""
        blocks = len(self.evidence.runs.labels)
        return level_doubt(self.solution, blocks, self.scaling.spread) if blocks else 0.0

    def posterior(self) -> ExactPosterior:
        """Of the latent f. The effects are errors of the means, as is their average."""
        gp, reduction = self.without_effects, self.reduction
        if not self.design.kinds:
            return gp.compact().inflated(self.inflation)
        effects, root = reduction.effects_from_deviations(self.variances)
        average = math.sqrt(self.level_doubt * self.family.shifts_inside / self.inflation)
        shared = torch.nn.functional.pad(reduction.share @ root, (0, 1), value=average)
        residual = gp.residual - reduction.share @ effects
        return replace(gp, residual=residual, shared=shared).compact().inflated(self.inflation)


def _cells(z: Tensor, sums: Sums, variance: Tensor, typical: Tensor, noise: NoiseFit) -> Cells:
    """In standardized units, for a search in which the noise is fitted or else stays as it is."""
    error, filled = variance / sums.n, sums.n > 0
    floor = torch.full_like(z, MIN_CELL_NOISE).where(filled, UNINFORMATIVE)
    if not isinstance(noise.noise, LogNoise):
        known = error.where(filled, 0.0).maximum(floor).clamp_max(UNINFORMATIVE)
        return Cells(z, known, shape=0 * z, squares=0 * z, dof=0 * z)
    shape = (error / typical).where(filled, 0.0)
    return Cells(z, floor, shape, squares=sums.squares * typical / variance, dof=sums.dof)


def _search(
    objective: MixedLikelihood,
    start: Parameters | None,
    effort: Effort,
    keep_kernel: bool,
    noise: NoiseFit,
) -> Parameters:
    dim = objective.U.shape[1]
    first = Parameters.of(objective.start, dim)
    if start is not None:
        same_blocks = len(start.shifts) == len(first.shifts)
        first = start._replace(noise=first.noise) if same_blocks else first._replace(f=start.f)
    held = np.zeros(len(first.theta), dtype=bool)
    held[: dim + 1], held[dim + 2] = keep_kernel, not isinstance(noise.noise, LogNoise)
    best = minimize(
        replace(objective, prior=objective.prior.holding(held)),
        warm=first.theta if start is not None or keep_kernel else None,
        restart=effort is Effort.FIRST and not keep_kernel,
        tolerance=ROUGH if effort is Effort.FIRST else CLOSE,
    )
    return Parameters.of(best.theta, dim)
