"""What a sweep's residuals say to the next: whom to trust, where the means lie, and how noisy."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from bts_red._pooling import total
from bts_red.models.learning.state import Working
from bts_red.models.learning.sweep import Sweep
from bts_red.models.likelihood.accidents import Surprise, next_trust
from bts_red.models.likelihood.noise import LogNoise

_MAX_MOVE = 2.0  # on a curved link's scale, in one sweep: a linear step overshoots
_LEAST_LUCK = 0.4  # of the factor on a cell's sd, whose linear rule would reach zero
_MAX_OWN_PART = 3.0  # the log of the factor by which one row can have raised its own noise


def next_working(sweep: Sweep, judge: bool) -> Working:
    """Unless it may `judge`, every row keeps its trust."""
    evidence, family, solution, working = (
        sweep.evidence,
        sweep.family,
        sweep.solution,
        sweep.working,
    )
    latent, doubt = working_points(sweep)
    if not family.is_linear:
        latent = working.latent + (latent - working.latent).clamp(-_MAX_MOVE, _MAX_MOVE)
    trust = working.trust
    if judge:
        trust = next_trust(evidence.runs, trust, _surprise(sweep), evidence.step)
    fitted = _in_units(sweep, sweep.z - sweep.error * solution.cell_alpha)
    sums, _ = evidence.cells(trust, family)
    skewness, kurtosis = _moments(sweep, trust, fitted)
    error = (sums.mean - fitted).where(sums.n > 0, 0.0)
    # In skewed noise, replicates whose mean fell low also agree closely. That is no news of φ.
    luck = (1 + skewness / 2 * error / (sweep.variance + 1e-300).sqrt()).clamp_min(_LEAST_LUCK)
    squares = sums.squares / luck**2 + sums.n * error.square()
    dof = sums.dof + (sweep.error * solution.cell_precision).clamp(0, 1) * (sums.n > 0)
    return Working(trust, latent, doubt, squares, dof, worth=2 / (kurtosis[None] - 1))


def working_points(sweep: Sweep) -> tuple[Tensor, Tensor]:
    """The posterior of what the link takes at each cell: f, with the shifts if those act inside."""
    design, (offset, scale, _) = sweep.design.of_shifts(sweep.family.is_bounded), sweep.scaling
    mean, variance = sweep.solution.latent(sweep.without_effects.noise, design)
    return offset + scale * mean, scale**2 * variance


def added_shifts(sweep: Sweep) -> Tensor:
    """What its blocks add to each cell outside the link, in the user's units."""
    design = sweep.design.of_shifts(not sweep.family.is_bounded)
    if not design.column.shape[1]:
        return torch.zeros_like(sweep.z)
    return sweep.slope * design.spread(sweep.solution.effects[:, None])[:, 0]


def _in_units(sweep: Sweep, z: Tensor, cell: Tensor | slice = slice(None)) -> Tensor:
    """Standardized working values, back along the straight line to the user's units."""
    point = (sweep.working.latent[cell] - sweep.scaling.offset) / sweep.scaling.scale
    return sweep.mean[cell] + sweep.slope[cell] * (z - point)


def _surprise(sweep: Sweep) -> Surprise:
    runs, solution, sums, trust = (
        sweep.evidence.runs,
        sweep.solution,
        sweep.sums,
        sweep.working.trust,
    )
    family, (offset, scale, _), cell, y = sweep.family, sweep.scaling, runs.cell, runs.sums.mean
    noise, slope, shift = (
        sweep.variance[cell] + 1e-300,
        sweep.slope[cell],
        added_shifts(sweep)[cell],
    )

    # The cell's working value as the other cells predict it, and then with the cell's other rows.
    outside = (sweep.z - solution.cell_alpha / solution.cell_precision)[cell]
    variance = (1 / solution.cell_precision - sweep.error).clamp_min(1e-12)[cell]
    others = (sums.n[cell] - trust).clamp_min(0)
    pull = others * (sweep.z[cell] - outside) - (trust * (y - sums.mean[cell]) / slope).where(
        others > 0, 0.0
    )
    gain = variance / (others * variance + noise / slope**2)
    predicted, variance = outside + gain * pull, gain * noise / slope**2
    gap, sd = y - _in_units(sweep, predicted, cell), (noise + slope**2 * variance).sqrt()
    z = gap.abs() / sd
    if not family.is_linear:  # far from the working point, the link and V must be followed
        latent = offset + scale * (predicted - shift / slope)
        spread = family if sweep.noise.follows_mean else type(family)()
        deviance = spread.deviance(
            y - shift, family.link.mean(latent), sweep.noise.value[runs.group]
        )
        distance = (family.link.latent(y - shift) - latent).square() / (scale**2 * variance)
        z = z.minimum((1 / deviance + 1 / distance).rsqrt())

    # A row whose square the GP on log φ has seen has drawn it towards itself.
    seen = trust * sweep.working.dof[cell].clamp_max(1) * isinstance(sweep.noise.noise, LogNoise)
    doubt = sweep.noise.doubt()[runs.group]
    own = (seen * doubt * (z.square() - 1) / 2).clamp(0, _MAX_OWN_PART).div(2).exp()
    return Surprise(gap, sd, z * own, _from_replicates(sweep, shift) * own, doubt)


def _from_replicates(sweep: Sweep, shift: Tensor) -> Tensor:
    """Each row's distance from the other trusted rows of its condition, in standard deviations."""
    runs, trust, cell = sweep.evidence.runs, sweep.working.trust, sweep.evidence.runs.cell
    design, interactions = sweep.design, sweep.variances[sweep.design.kinds :].sum()
    gain = design.loading[:, :1].sum(1) * sweep.slope
    variance = (sweep.variance + interactions * gain**2 + 1e-300)[cell]
    base = sweep.family.link.mean(working_points(sweep)[0])[cell]
    residual, n = (runs.sums.mean - shift - base) / variance.sqrt(), trust * runs.sums.n
    own = (n * residual).where(n > 0, 0.0)
    others, sums = (total(v, runs.group, design.size)[runs.group] - v for v in (n, own))
    distance = (residual - sums / others).abs() / (1 + 1 / others).sqrt()
    return distance.where(others > 0.5, math.inf)


def _moments(sweep: Sweep, trust: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals' skewness and kurtosis: a normal's, but for what exceeds two errors."""
    runs = sweep.evidence.runs
    weight = trust * runs.single
    z = (runs.sums.mean - fitted[runs.cell]) / (sweep.variance[runs.cell] + 1e-300).sqrt()
    z, count = z.where(weight > 0, 0.0), weight.sum().clamp_min(1)
    z = z / (weight @ z.square() / count + 1e-300).sqrt()
    third, fourth = weight @ z**3 / count, weight @ z**4 / count
    skewness = third.sign() * (third.abs() - 2 * (6 / count).sqrt()).clamp_min(0)
    return skewness, (fourth - 2 * (24 / count).sqrt()).clamp_min(3)
