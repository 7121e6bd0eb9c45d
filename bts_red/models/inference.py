"""From data to a belief: which values to trust, on what scale to model them, and the fit."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bts_red._device import fetch
from bts_red.data import ReplicateData, rows_of
from bts_red.models.belief import Belief
from bts_red.models.estimation import Estimation, estimate
from bts_red.models.failures import Failures
from bts_red.models.kernels import condition_key
from bts_red.models.noise import KnownNoise
from bts_red.models.results import Results
from bts_red.models.setup import Effort, Learned, Setup
from bts_red.models.tails import Warp, candidate_warps
from bts_red.models.wild import contradicted, gross_values, recurring

_TRIALS = 2  # passes that may find new wild values; later ones only clear suspects
_PASSES = 4
_EXTREME = 150.0  # a tail this many times the spread of the other means is always tried
_WARP_EVIDENCE = 5.0  # nats by which a warp must explain the means better


def learn(setup: Setup, data: ReplicateData, start: Learned) -> tuple[Belief, Learned]:
    """Fit, from the hyperparameters of `start`."""
    results, exact = _results(setup, data)
    if not setup.robust or exact:
        fit = _on_the_best_scale(setup, data.X, results, start, Effort.FULL)
        return _belief(setup, data, fit), fit.learned
    results = replace(results, wild=gross_values(results))
    fit, real = _on_the_best_scale(setup, data.X, results, start, Effort.FULL), results.row < 0
    first, regional = fit, results.regional
    for number in range(_PASSES if len(results.row) >= 5 else 0):
        suspects = contradicted(fit, on_trial=number < _TRIALS)
        # Only values that a fit without them has rejected can be said to recur.
        if (confirmed := suspects & results.wild | real).sum() >= 2:
            data_rows, variance = recurring(fit, confirmed)
            real, regional = real | data_rows, regional.where(regional > 0, variance)
        if torch.equal(wild := suspects & ~real, results.wild):
            break
        results = replace(results, wild=wild, regional=regional)
        if torch.equal(wild, first.given.wild) and not regional.any():  # all were cleared
            fit = first
            break
        fit = _on_the_best_scale(setup, data.X, results, fit.learned, Effort.NEARBY)
    key = condition_key(setup.to_unit(data.X))
    host = fetch(marks=_marks(key, results)[results.wild], key=key, regional=results.regional)
    regions = np.concatenate([host.key[host.regional > 0], host.regional[host.regional > 0]])
    return _belief(setup, data, fit), replace(fit.learned, wild=host.marks, regional=regions)


def recall(setup: Setup, data: ReplicateData, learned: Learned) -> Belief:
    """The belief that `learned` gives on these data, with no fit."""
    results, _ = _results(setup, data)
    key = condition_key(setup.to_unit(data.X))
    wild = _look_up(_marks(key, results), learned.wild, np.ones(len(learned.wild))) > 0
    results = replace(results, wild=wild, regional=_look_up(key, *learned.regional.reshape(2, -1)))
    warp = Warp(*learned.warp.tolist()) if len(learned.warp) else None
    return _belief(setup, data, estimate(setup, data.X, results, warp, learned, Effort.NONE))


def _results(setup: Setup, data: ReplicateData) -> tuple[Results, bool]:
    """It also says whether the response is noiseless, and so has no accidents and no shifts."""
    results = Results.of(data)
    noise = setup.noise_fn and KnownNoise(setup.noise_fn, "noise_fn", data.X.dtype)
    if noise is None or noise.estimate(data.X).any() or results.pooled.squares.any():
        return results, False
    return replace(results, block=results.block[:, :0], labels=results.labels[:0]), True


def _on_the_best_scale(
    setup: Setup, X: Tensor, results: Results, start: Learned, effort: Effort
) -> Estimation:
    """The fit in the user's units, unless a tail blurs the rest and a warp fits better."""
    fits = [plain := estimate(setup, X, results, None, start, effort)]
    if not setup.robust:
        return plain
    gp, seen = plain.mean, results.pooled.n > 0
    doubt = gp.scale**2 * (1 / gp.precision - gp.noise)  # of f at a condition, from the others
    host = fetch(means=results.pooled.mean[seen], doubt=doubt[seen], step=results.step)
    for warp in candidate_warps(host.means, float(host.step)):
        body = warp.sign * (host.means - warp.knee) <= 0
        spread = host.means[body].std()
        if np.median(host.doubt[body]) > spread**2 or warp.end > _EXTREME * spread:
            fits.append(estimate(setup, X, results, warp, start, effort))
    return min(fits, key=lambda fit: fit.loss + _WARP_EVIDENCE * (fit.warp is not None))


def _marks(key: Tensor, results: Results) -> Tensor:
    """A number for each row that does not depend on the order of the rows."""
    return key[results.group] + results.sums.mean.asinh()


def _look_up(keys: Tensor, known: np.ndarray, values: np.ndarray) -> Tensor:
    """The value of each key that is `known` up to rounding, and else zero."""
    if not len(known):
        return torch.zeros_like(keys)
    order, wanted = known.argsort(), keys.cpu().numpy()
    nearest = order[np.searchsorted(known[order], wanted - 1e-11).clip(max=len(known) - 1)]
    found = np.where(np.abs(known[nearest] - wanted) <= 1e-11, values[nearest], 0.0)
    return torch.from_numpy(found).to(keys.device)


def _belief(setup: Setup, data: ReplicateData, fit: Estimation) -> Belief:
    return Belief(
        *(fit.mean.compact(), fit.noise, data.X, setup.inputs[1], data, fit.warp, fit.shifts),
        failures=Failures.learn(setup, rows_of(data)),
        results=fit.results,
        is_ours=True,
        noise_ceiling=fit.ceiling,
        trusted=fit.given.pooled,
        noise_is_warped=setup.noise_fn is None,
    )
