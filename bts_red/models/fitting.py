"""MAP hyperparameters by Newton steps on closed-form derivatives of the marginal likelihood.

The model is y ~ N(c + A u, a K + diag(noise + b w)), where u are the effects of blocks, if any. The
parameters are the logs of u's variances, of the lengthscales, of a and of b; the mean c has a
closed form.

An evaluation costs one Cholesky factor and one inverse,
and gives the value, the gradient and the average information (Gilmour et al., 1995), which stands
in for the Hessian. Only those few numbers leave the device.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from bts_red._device import fetch
from bts_red._random import subset
from bts_red.models.blocks import BlockDesign
from bts_red.models.kernels import augment_columns, kernel_and_slope
from bts_red.models.priors import Prior

_MAX_EVALUATIONS = 80
_TOLERANCE = 1e-4  # nats
_FIRST_FITTED, _MAX_FITTED = 250, 1000  # conditions; more than that hardly move the optimum
_MAX_STEP = 1.5  # in any log parameter
_RESTART_DIMENSIONS = 16  # in more, shortening all lengthscales at once finds nothing new
_RESTART_BELOW = 100  # conditions; few data often leave several optima, and restarts cost little


class Evaluation(NamedTuple):
    """The negative log posterior at `theta`, up to a constant, with its derivatives."""

    theta: np.ndarray
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    mean: float

    @property
    def parameters(self) -> np.ndarray:
        return np.append(self.theta, self.mean)


@dataclass(frozen=True)
class MarginalLikelihood:
    """The fit's objective for inputs `U` in the unit cube and standardized targets `y`."""

    kernel: str
    U: Tensor
    y: Tensor
    noise: Tensor
    extra_weight: Tensor
    prior: Prior
    blocks: BlockDesign | None = None

    def fitted_rows(self) -> Tensor:
        """The rows that the loss from `minimize` is of."""
        return subset(len(self.U), _MAX_FITTED, self.U.device)

    def on_at_most(self, count: int) -> "MarginalLikelihood":
        if len(self.U) <= count:
            return self
        rows, blocks = subset(len(self.U), count, self.U.device), self.blocks
        columns = (column[rows] for column in (self.U, self.y, self.noise, self.extra_weight))
        U, y, noise, weight = columns
        blocks = blocks and blocks._replace(share=blocks.share[rows])
        return MarginalLikelihood(self.kernel, U, y, noise, weight, self.prior, blocks)

    def __call__(self, theta: np.ndarray) -> Evaluation:
        scales, blocks = torch.from_numpy(np.exp(theta)).to(self.U.device), self.blocks
        kinds = len(theta) - 2 - self.U.shape[1]
        Z = (self.U - 0.5) / scales[kinds:-2]
        signal, extra = scales[-2], scales[-1] * self.extra_weight
        diagonal = self.noise + extra
        K, slope = kernel_and_slope(self.kernel, Z, augment_columns(Z))
        K = K * signal
        K.diagonal().add_(diagonal)
        L, failed = torch.linalg.cholesky_ex(K.mT)
        del K
        loss = L.diagonal().log().sum()
        inverse = torch.cholesky_inverse(L).mT
        del L

        rank: Tensor | int = len(Z)
        to_ones, to_y = inverse.sum(1), inverse @ self.y
        if blocks is not None:  # Woodbury's identity integrates the effects out
            variance, through = blocks.kind @ scales[:kinds], inverse @ blocks.share
            precision = blocks.information + blocks.share.T @ through + variance.reciprocal().diag()
            root = torch.linalg.cholesky_ex(precision).L
            covariance = torch.cholesky_inverse(root)
            gain = through @ covariance
            inverse = inverse.addmm_(gain, through.T, alpha=-1)
            score = blocks.score + self.y @ through
            to_ones, to_y = inverse.sum(1), to_y - gain @ score
            rank = rank - (gain * blocks.share).sum()
        mean = to_y.sum() / to_ones.sum()
        residual, alpha = self.y - mean, to_y - mean * to_ones
        loss = loss + residual @ alpha / 2
        if blocks is not None:
            effects = covariance @ (score - mean * through.sum(0))
            residual = residual - blocks.share @ effects
            loss = loss + root.diagonal().log().sum()
            loss = loss + (variance.log().sum() - blocks.score @ effects) / 2

        # dK/dθ_i = signal * slope ∘ (z_i - z_i')², so every product with it expands in powers of z.
        powers = torch.cat([torch.ones_like(Z[:, :1]), Z, Z.square()], 1)
        pushed = torch.cat(
            [
                signal * _expand_squares(Z, slope @ (powers * alpha[:, None])),
                torch.stack([residual - diagonal * alpha, extra * alpha], 1),
            ],
            1,
        )
        solved = inverse @ pushed
        along_mean = to_ones @ pushed
        information = pushed.T @ solved - along_mean[:, None] * along_mean / to_ones.sum()
        own = inverse.diagonal()
        scale_traces = torch.stack([rank - (own * diagonal).sum(), (own * extra).sum()])
        length_traces = signal * _expand_squares(Z, slope.mul_(inverse) @ powers).sum(0)
        gradient = torch.cat([length_traces, scale_traces]) - alpha @ pushed
        if blocks is not None:
            unexplained = 1 - (effects.square() + covariance.diagonal()) / variance
            gradient = torch.cat([unexplained @ blocks.kind, gradient])
            pull = blocks.kind * (effects / variance)[:, None]
            among = pull.T @ (variance[:, None] * pull - covariance @ pull)
            across = pushed.T @ (gain @ pull)
            rows = torch.cat([among, across.T], 1), torch.cat([across, information], 1)
            information = torch.cat(rows)

        host = fetch(loss=loss, mean=mean, failed=failed, slope=gradient, information=information)
        distance = (theta - self.prior.mode) / self.prior.width
        usable = host.failed == 0 and all(np.isfinite(part).all() for part in vars(host).values())
        return Evaluation(
            theta,
            float(host.loss) + distance @ distance / 2 if usable else math.inf,
            host.slope / 2 + distance / self.prior.width,
            host.information / 2 + np.diag(self.prior.width**-2.0),
            float(host.mean),
        )


def _expand_squares(Z: Tensor, products: Tensor) -> Tensor:
    """Σ_b M_ab (z_a - z_b)² for each dimension, from `products` = M [1, Z, Z²]."""
    dim = Z.shape[1]
    zeroth, first, second = products[:, :1], products[:, 1 : 1 + dim], products[:, 1 + dim :]
    return Z.square() * zeroth - 2 * Z * first + second


def minimize(
    objective: MarginalLikelihood, warm: np.ndarray | None = None, restart: bool = True
) -> Evaluation:
    """The best optimum found from `warm` or a default start and, with `restart`, from others."""
    objective = objective.on_at_most(_MAX_FITTED)
    size, dim = objective.U.shape
    mode, width, _ = objective.prior
    kinds = len(mode) - dim - 2
    # Near zero the likelihood is flat in the log of a variance, so each starts where it matters.
    default = np.append(mode[:-1], min(math.log(0.03), mode[-1] + 2 * width[-1]))
    default[:kinds] = math.log(0.03)
    warm = warm if warm is not None and len(warm) == len(mode) else None
    if warm is None and size >= 2 * _FIRST_FITTED:  # most of the way can be gone on few rows
        default = _descend(objective.on_at_most(_FIRST_FITTED), default, 0.05).theta
    starts = [default if warm is None else warm]
    if restart and size < _RESTART_BELOW and dim <= _RESTART_DIMENSIONS:
        starts.append(default - np.pad(np.full(dim, 1.5), (kinds, 2)))
        if warm is not None:
            starts.append(default)
    tolerance = _TOLERANCE
    results = [_descend(objective, start, tolerance) for start in starts]
    # Equal optima differ by rounding alone; the earliest wins so that the choice is stable.
    lowest = min(result.loss for result in results)
    if math.isinf(lowest):
        if warm is not None:
            return minimize(objective)
        raise ModelFittingError(f"The covariance of the {size} conditions cannot be factorized.")
    return next(result for result in results if result.loss <= lowest + 10 * tolerance)


def _descend(objective: MarginalLikelihood, start: np.ndarray, tolerance: float) -> Evaluation:
    """The nearest optimum at which tied parameters are equal."""
    if (ties := objective.prior.ties) is None:
        return _newton(objective, start, tolerance)
    copies = np.eye(ties[-1] + 1)[ties]

    def of_free(theta: np.ndarray) -> Evaluation:
        full = objective(theta[ties])
        gradient, curvature = full.gradient @ copies, copies.T @ full.curvature @ copies
        return full._replace(theta=theta, gradient=gradient, curvature=curvature)

    best = _newton(of_free, start @ copies / copies.sum(0), tolerance)
    return best._replace(theta=best.theta[ties])


def _newton(
    objective: Callable[[np.ndarray], Evaluation], start: np.ndarray, tolerance: float
) -> Evaluation:
    """Damped Newton steps, until the predicted gain in nats falls below `tolerance`."""
    best = objective(start)
    curvature, radius = best.curvature, _MAX_STEP
    for _ in range(_MAX_EVALUATIONS if math.isfinite(best.loss) else 0):
        stiffness, axes = np.linalg.eigh(curvature)
        stiffness = stiffness.clip(1e-2)  # repeated secant updates can flatten a direction
        curvature, downhill = (axes * stiffness) @ axes.T, -best.gradient @ axes
        step = axes @ (downhill / stiffness)
        if -best.gradient @ step / 2 < tolerance or radius < 1e-4:
            break
        damping = 0.1
        while np.abs(step).max() > radius:
            step = axes @ (downhill / (stiffness + damping))
            damping *= 3
        trial = objective(best.theta + step)
        if not trial.loss < best.loss:
            radius = np.abs(step).max() / 3
            continue
        # Near the optimum the average information is a biased Hessian. Secant (BFGS) updates
        # from there on remove the bias.
        near = best.loss - trial.loss < 0.5
        curvature = _secant(curvature if near else trial.curvature, best, trial)
        best, radius = trial, min(2 * radius, _MAX_STEP)
    return best


def _secant(curvature: np.ndarray, old: Evaluation, new: Evaluation) -> np.ndarray:
    """Powell's damped BFGS update, which stays positive definite."""
    step, change = new.theta - old.theta, new.gradient - old.gradient
    if np.abs(step).max() > 0.5 * _MAX_STEP:
        return new.curvature
    pushed = curvature @ step
    expected, seen = step @ pushed, step @ change
    if seen < 0.2 * expected:
        change = pushed + 0.8 * expected / (expected - seen) * (change - pushed)
    return (
        curvature - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)
    )
