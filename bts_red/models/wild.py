"""Which values a fitted model and their own replicates contradict, and which of those recur."""

import math

import torch
from torch import Tensor

from bts_red._device import fetch
from bts_red._pooling import total
from bts_red._screen import screen
from bts_red.models.estimation import Estimation
from bts_red.models.noise import VarianceNoise
from bts_red.models.results import Results

_LONE = 0.3  # of the others' range. This only nominates: the fit then clears or confirms
_FROM_REPLICATES = 2.5  # standard deviations
_GROSS, _FEW = 6.0, 0.002
_RANGES, _FLATTEST = 1.5, 0.12
_LEAST_SCALE = 0.6
_FIRST_RATE, _EM_STEPS = 0.03, 6
_CLEAN_RESULTS = 60  # the prior on the rate is as if this many had been clean
# A region in which one run in six or more goes wild differs from stray accidents.
_REGIONAL_RATES = (0.14, 0.2, 0.4, 0.9)
_STRAY_RATES = ((0.001, 0.35), (0.005, 0.2), (0.02, 0.2), (0.05, 0.17), (0.08, 0.08))
_RECURS = 5.0  # the Bayes factor at which it counts as such
_OUTDONE = 6.0  # nats by which a region may trail one that it overlaps
_SLIPS = (10.0, 100.0, 1000.0)
_MAX_CENTRES = 256


def gross_values(results: Results) -> Tensor:
    """The rows that need no model to stand out, and that would wreck a first fit."""
    finest = results.block[:, -1:].sum(1)
    host = fetch(group=results.group, y=results.sums.mean, single=results.single, block=finest)
    gross = screen(host.group.astype(int), host.y, host.single > 0, host.block.astype(int), _LONE)
    return torch.from_numpy(gross).to(finest.device)


def contradicted(fit: Estimation, on_trial: bool) -> Tensor:
    """The rows that are too far from what all the trusted others predict.

    Wild values hide each other by inflating the fitted noise. `on_trial` sees through that with a
    robust scale, and what it finds must be judged again by a fit without it.
    """
    results, gp = fit.results, fit.mean
    group, wild, y = results.group, results.wild, results.sums.mean
    noise, count = fit.variance[group], results.pooled.n[group]
    if isinstance(fit.noise, VarianceNoise):  # which falls short where the noise is highest
        noise = 2 * noise
    deviation, shift_variance = y - results.pooled.mean[group], torch.zeros_like(y)
    if fit.shifts is not None:
        shift, shift_variance = fit.shifts.within_conditions(results)
        deviation = deviation - shift
    # The posterior of each condition's mean, with its blocks' effects.
    level = results.pooled.mean.where(results.pooled.n > 0, gp.offset + gp.scale * gp.residual)
    deviation = deviation + (results.pooled.mean - level)[group]
    residual = deviation + (gp.scale * gp.noise * gp.alpha)[group]
    doubt = (gp.scale**2 * gp.noise * (1 - gp.noise * gp.precision))[group]
    noise = noise.maximum((gp.scale**2 * gp.noise)[group] * count)
    # Leaving a trusted row out scales its residual and its variance alike.
    variance = torch.where(wild, noise + doubt + shift_variance, noise - doubt)
    step = results.step  # scores on a coarse scale, such as 0 and 1, differ by that at the least
    sd = (variance.clamp_min(1e-300) + step**2).sqrt()
    z, trusted = residual.abs() / sd, y[results.trusted]

    # A wild value may lie anywhere in a range somewhat wider than that of the others.
    flat = (sd / (_RANGES * (trusted.max() - trusted.min()) + 1e-300)).clamp_max(_FLATTEST).log()
    # A given noise that is too low makes nothing wild. With few results it is in doubt itself.
    scale = (z.sort().values[(2 * len(z)) // 3] / 0.97).clamp_min(_LEAST_SCALE)
    odds = _log_odds(z / scale.clamp_min(1) / math.sqrt(1 + 10 / len(y)), flat)
    apart = deviation.abs() / (noise * (1 - 1 / count.clamp_min(2)) + step**2).sqrt()
    if not on_trial:
        return wild & (odds > 0)
    new = _log_odds(z / scale / math.sqrt(1 + 10 / len(y)), flat) > 0
    new &= (count <= 1) | (apart > scale.clamp_max(1) * _FROM_REPLICATES)
    # A few borderline values among many change nothing that is worth another fit.
    new &= results.single & ~wild
    new &= (new & (z > _GROSS)).any() | (new.sum() > _FEW * len(y))
    return torch.where(wild, odds > 0, new)


def _log_odds(z: Tensor, flat: Tensor) -> Tensor:
    """Of each value being wild, under a normal that is contaminated at a rate found by EM."""
    ratio, rate = flat + (z**2 + math.log(2 * math.pi)) / 2, z.new_full((), _FIRST_RATE)
    for _ in range(_EM_STEPS):
        rate = ((ratio + rate.log()).sigmoid().sum() + 0.05) / (len(z) + _CLEAN_RESULTS)
    return ratio + rate.log()


def recurring(fit: Estimation, suspects: Tensor) -> tuple[Tensor, Tensor]:
    """The suspects that agree at their condition, or that crowd a region: those are data.

    It also returns the variance that they bring to each condition of such a region, be it one that
    has been spared so far.
    """
    results, gp = fit.results, fit.mean
    group, size = results.group, results.size
    hits = total(suspects.double(), group, size)
    runs = total(results.sums.n.clamp_min(1), group, size)
    above = total((suspects & (results.sums.mean > gp.offset)).double(), group, size)
    agreeing = above.maximum(hits - above)
    real = (agreeing >= 2) & (2 * agreeing > runs)

    # A slipped decimal point says nothing about its region.
    mean, variance = gp.leave_one_out()
    variance = (variance - gp.scale**2 * gp.noise).clamp_min(0)
    seen = results.pooled.n > 0  # where there are trusted replicates, they know best
    mean, variance = results.pooled.mean.where(seen, mean), fit.variance.where(seen, variance)
    error = fit.given.sums.mean[:, None] / hits.new_tensor(_SLIPS) - mean[group, None]
    slipped = (error.abs() < 3 * (variance + fit.variance).sqrt()[group, None]).any(1)
    slipped &= fit.given.sums.mean * mean[group] > 5 * mean[group] ** 2
    slipped &= mean[group] ** 2 > 9 * (variance + fit.variance)[group]
    hits = total((suspects & ~slipped).double(), group, size)
    centres = hits.nonzero()[:, 0]
    centres = centres[:: 1 + len(centres) // _MAX_CENTRES]
    Z = gp.U / gp.lengthscale.clamp(0.3, 1.0)
    order = torch.cdist(Z[centres], Z).argsort(dim=1, stable=True)
    ranks = sorted({round(2 ** (i / 3)) - 1 for i in range(int(3 * math.log2(size)) + 1)})
    inside, among = (values[order].cumsum(1)[:, ranks] for values in (hits, runs))
    rates, odds = (hits.new_tensor(column) for column in zip(*_STRAY_RATES))

    def likelihood(hit: Tensor, of: Tensor, p: Tensor, prior: Tensor | float) -> Tensor:
        logs = hit[..., None] * p.log() + (of - hit)[..., None] * (-p).log1p()
        return (logs + (prior * torch.ones_like(p)).log()).logsumexp(-1)

    evidence = (
        likelihood(inside, among, hits.new_tensor(_REGIONAL_RATES), 1 / len(_REGIONAL_RATES))
        + likelihood(hits.sum() - inside, runs.sum() - among, rates, odds)
        - likelihood(hits.sum(), runs.sum(), rates, odds)
    ).masked_fill(inside < 3, -math.inf)
    crowded = evidence.logsumexp(1) > math.log(_RECURS * len(ranks))
    reach = torch.tensor(ranks).to(order.device)[evidence.argmax(1)]
    members = (order.argsort(1) <= reach[:, None]) & crowded[:, None]
    depth = fit.given.sums.mean - (mean if fit.warp is None else fit.warp.expand(mean)[0])[group]
    squares = total(depth.square().where(suspects & ~slipped, 0.0), group, size)
    share, spread = (
        members.double() @ v / (members.double() @ runs).clamp_min(1) for v in (hits, squares)
    )
    # Where most runs go that way, it is the mean that differs.
    variance = members * (spread * (1 - share)).where(share < 0.6, 0.0)[:, None]
    # Seen from its rim, a region is too wide, and would blur its quiet neighbours.
    best, overlap = evidence.amax(1), members.double() @ members.double().mT > 0
    variance *= ~(overlap & (best >= best[:, None] + _OUTDONE)).any(1, keepdim=True)
    data = suspects & (real[group] | members.any(0)[group] & ~slipped)
    return data, torch.cat([variance, 0 * runs[None]]).amax(0)
