"""One pass of the fit: given which values to trust and on what scale, the noise and then f."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bts_red._device import fetch
from bts_red._pooling import Sums
from bts_red.models.blocks import BlockDesign, Shifts, discounted, without_shifts
from bts_red.models.exact import ExactPosterior
from bts_red.models.fitting import MarginalLikelihood, minimize
from bts_red.models.low_rank import tractable
from bts_red.models.noise import KnownNoise, LevelNoise, Noise
from bts_red.models.priors import (
    BLOCK,
    MIN_NOISE,
    NOISE_LEVEL,
    ROUGHNESS,
    UNINFORMATIVE,
    hyperprior,
)
from bts_red.models.results import Results
from bts_red.models.setup import Effort, Learned, Setup
from bts_red.models.tails import Warp
from bts_red.models.variances import learn_noise

_LEVEL = 10.0  # f's overall level cannot be told from the blocks' average, and must stay in doubt
_REGIONAL_DOF = 30  # the replicates that it takes to show that a condition is unlike its region
_HEADROOM = 4.0  # over the largest sample variance
_SMOOTH = math.log(ROUGHNESS[0])


class Estimation(NamedTuple):
    """The beliefs from `results`, which are the `given` ones in working units.

    `variance` is σ² at each condition. `loss` is the negative log density of the condition means in
    the user's units, so that it can be compared between warps. No σ² in a tail is above `ceiling`,
    in the user's units.
    """

    given: Results
    results: Results
    warp: Warp | None
    mean: ExactPosterior
    noise: Noise
    variance: Tensor
    shifts: Shifts | None
    learned: Learned
    loss: float
    ceiling: float


def estimate(
    setup: Setup, X: Tensor, given: Results, warp: Warp | None, start: Learned, effort: Effort
) -> Estimation:
    """Fit at the conditions `X`, from `start`."""
    U, results = setup.to_unit(X), discounted(given.warped(warp))
    sums, kinds = without_shifts(results), results.block.shape[1]
    seen = sums.n > 0
    slope = torch.ones_like(sums.n) if warp is None else warp.compress(given.pooled.mean)[1]
    sums = _sharing_accidents(sums, given.regional * slope**2)
    noise: Noise | None = None
    if setup.noise_fn is not None:
        noise = KnownNoise(setup.noise_fn, "noise_fn", X.dtype)
        variance = noise.estimate(X) * slope**2
    offset, scale, level, varies = _scaling(sums, variance if noise else None)
    if effort is Effort.NONE and len(start.scaling):
        offset, scale, level = start.scaling.tolist()
    noise_parameters, ceiling = np.zeros(0), math.inf
    if noise is None and varies:
        typical = level * scale**2
        noise, noise_parameters = learn_noise(
            setup, U, sums, typical, results.step, start.noise, effort
        )
        ceiling = math.inf if warp is None else _noise_ceiling(given.pooled, slope)
        variance = noise.estimate(X).minimum(ceiling * slope**2)

    y = ((sums.mean - offset) / scale).where(seen, 0.0)

    def design_and_noise(variance: Tensor) -> tuple[BlockDesign | None, Tensor]:
        variance = (variance / scale**2).maximum(MIN_NOISE * sums.n.clamp_min(1))
        design = BlockDesign.of(results, 1 / variance, scale) if kinds else None
        return design, (variance / sums.n).where(seen, UNINFORMATIVE)

    blocks = start.blocks if len(start.blocks) == kinds else np.full(kinds, math.log(BLOCK[0]))
    prior = hyperprior(
        U, ROUGHNESS if noise else NOISE_LEVEL, kinds_of_block=kinds, ties=setup.ties
    )
    parameters = start.mean if len(start.mean) else np.append(prior.mode[kinds:-1], [_SMOOTH, 0.0])
    loss = math.nan
    if effort is not Effort.NONE:
        # Without replicates noise cannot be told from roughness, so all of it counts as noise.
        design, known = design_and_noise(variance if noise else 0 * y)
        weight = torch.ones_like(y) if noise else 1 / sums.n.clamp_min(1)
        if design and not noise:
            design = design._replace(information=0 * design.information, score=0 * design.score)
        objective = MarginalLikelihood(setup.kernel, U, y, known, weight, prior, design)
        warm = np.append(blocks, parameters[:-1]) if len(start.mean) and noise else None
        best = minimize(objective, warm, effort is Effort.FULL)
        blocks, parameters = best.theta[:kinds], best.parameters[kinds:]
        if noise is None:
            level, parameters[-2] = max(math.exp(parameters[-2]), MIN_NOISE), _SMOOTH
        loss = best.loss + float(
            (scale / slope).log().where(seen, 0.0)[objective.fitted_rows()].sum()
        )
    if noise is None:
        noise = LevelNoise(level * scale**2)
        variance = noise.estimate(X)

    design, known = design_and_noise(variance)
    mean = ExactPosterior.of_parameters(
        setup.kernel, parameters, U, y, known, setup.inputs, offset, scale
    )
    shifts = None
    if design is None:
        mean = tractable(mean)
    else:
        variances = torch.from_numpy(np.exp(blocks)).to(U.device)
        effects, root = design.prior(variances)
        residual = mean.residual - design.share @ effects
        mean = tractable(replace(mean, residual=residual, shared=design.share @ root, level=_LEVEL))
        shifts = Shifts.of(design, results.labels, variances, mean)
    learned = Learned(
        np.array([offset, scale, level]), parameters, noise_parameters, blocks, np.array(warp or [])
    )
    return Estimation(given, results, warp, mean, noise, variance, shifts, learned, loss, ceiling)


def _noise_ceiling(sums: Sums, slope: Tensor) -> float:
    """A warp presumes that noise grows along the tail. Replicates there may show it does not."""
    largest = (sums.squares / sums.dof.clamp_min(1)).max()
    host = fetch(largest=largest, dof=sums.dof[slope < 0.5].sum())
    return _HEADROOM * float(host.largest) if host.dof >= 2 and host.largest > 0 else math.inf


def _sharing_accidents(sums: Sums, regional: Tensor) -> Sums:
    """Where accidents recur, a condition that has been spared so far is as noisy as the rest.

    Judged by its own replicates it would weigh the most, and the region's mean would be too good.
    """
    variance = (sums.squares + _REGIONAL_DOF * regional) / (sums.dof + _REGIONAL_DOF)
    dof = sums.dof + 2 * (regional > 0)
    return sums._replace(squares=(variance * dof).where(regional > 0, sums.squares), dof=dof)


def _scaling(sums: Sums, known: Tensor | None) -> tuple[float, float, float, bool]:
    """The means' offset and scale, the standardized σ², and whether any replicates differ."""
    seen = (sums.n > 0) / (sums.n > 0).sum().double()
    pooled = sums.squares.sum() / sums.dof.sum().clamp_min(1e-9)
    typical = pooled if known is None else known.mean()
    offset = seen @ sums.mean
    spread = (seen @ (sums.mean - offset).square()).maximum(seen @ (typical / sums.n.clamp_min(1)))
    host = fetch(offset=offset, spread=spread.sqrt(), pooled=pooled)
    # A spread that is only the rounding of equal values is no scale.
    scale = float(host.spread) if host.spread > 1e-14 * abs(host.offset) else 1.0
    return float(host.offset), scale, float(host.pooled) / scale**2 or 0.1, bool(host.pooled > 0)
