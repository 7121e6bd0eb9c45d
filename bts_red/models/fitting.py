"""MAP hyperparameters by Newton steps on closed-form derivatives of the marginal likelihood.

The model is y ~ N(c, a K + diag(noise + b w)). The parameters are the logs of the lengthscales, of
a and of b; the mean c has a closed form. An evaluation costs one Cholesky factor and one inverse,
and gives the value, the gradient and the average information (Gilmour et al., 1995), which stands
in for the Hessian. Only those few numbers leave the device.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from bts_red.models.kernels import augment_columns, kernel_and_slope

_MAX_EVALUATIONS = 80
_MAX_STEP = 1.5  # in any log parameter
_RESTART_BELOW = 100  # conditions; few data often leave several optima, and restarts cost little


class Prior(NamedTuple):
    """Independent normal penalties on the log parameters: their modes and widths."""

    mode: np.ndarray
    width: np.ndarray


class Evaluation(NamedTuple):
    """The negative log posterior at `theta`, up to a constant, with its derivatives."""

    theta: np.ndarray
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    mean: float


@dataclass(frozen=True)
class MarginalLikelihood:
    """The fit's objective for inputs `U` in the unit cube and standardized targets `y`."""

    kernel: str
    U: Tensor
    y: Tensor
    noise: Tensor
    extra_weight: Tensor
    prior: Prior

    def __call__(self, theta: np.ndarray) -> Evaluation:
        scales = torch.from_numpy(np.exp(theta)).to(self.U.device)
        Z = (self.U - 0.5) / scales[:-2]
        signal, extra = scales[-2], scales[-1] * self.extra_weight
        diagonal = self.noise + extra
        K, slope = kernel_and_slope(self.kernel, Z, augment_columns(Z))
        K = K * signal
        K.diagonal().add_(diagonal)
        L, failed = torch.linalg.cholesky_ex(K.mT)
        del K
        log_determinant = L.diagonal().log().sum()
        inverse = torch.cholesky_inverse(L).mT
        del L

        to_ones, to_y = inverse.sum(1), inverse @ self.y
        mean = to_y.sum() / to_ones.sum()
        residual, alpha = self.y - mean, to_y - mean * to_ones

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
        scale_traces = torch.stack([len(Z) - (own * diagonal).sum(), (own * extra).sum()])
        length_traces = signal * _expand_squares(Z, slope.mul_(inverse) @ powers).sum(0)
        gradient = torch.cat([length_traces, scale_traces]) - alpha @ pushed

        head = torch.stack([residual @ alpha / 2 + log_determinant, mean, failed.double()])
        host = torch.cat([head, gradient / 2, information.flatten() / 2]).cpu().numpy()
        size = len(theta)
        distance = (theta - self.prior.mode) / self.prior.width
        usable = host[2] == 0 and np.isfinite(host).all()
        return Evaluation(
            theta,
            host[0] + distance @ distance / 2 if usable else math.inf,
            host[3 : 3 + size] + distance / self.prior.width,
            host[3 + size :].reshape(size, size) + np.diag(self.prior.width**-2.0),
            host[1],
        )


def _expand_squares(Z: Tensor, products: Tensor) -> Tensor:
    """Σ_b M_ab (z_a - z_b)² for each dimension, from `products` = M [1, Z, Z²]."""
    dim = Z.shape[1]
    zeroth, first, second = products[:, :1], products[:, 1 : 1 + dim], products[:, 1 + dim :]
    return Z.square() * zeroth - 2 * Z * first + second


def minimize(objective: MarginalLikelihood, warm: np.ndarray | None = None) -> Evaluation:
    """The best optimum found from `warm`, or from a default start."""
    size, dim = objective.U.shape
    mode, width = objective.prior
    # Near zero the likelihood is flat in log b, so b starts where it matters.
    default = np.append(mode[:-1], min(math.log(0.03), mode[-1] + 2 * width[-1]))
    starts = [default if warm is None else warm]
    if size < _RESTART_BELOW:
        starts.append(default - np.append(np.full(dim, 1.5), [0.0, 0.0]))
        if warm is not None:
            starts.append(default)
    # The likelihood sharpens and its evaluation slows with the data, so the tolerance widens.
    tolerance = 1e-4 * max(1.0, size / 1000) ** 4
    results = [_descend(objective, start, tolerance) for start in starts]
    # Equal optima differ by rounding alone; the earliest wins so that the choice is stable.
    lowest = min(result.loss for result in results)
    if math.isinf(lowest):
        if warm is not None:
            return minimize(objective)
        raise ModelFittingError(f"The covariance of the {size} conditions cannot be factorized.")
    return next(result for result in results if result.loss <= lowest + 10 * tolerance)


def _descend(objective: MarginalLikelihood, start: np.ndarray, tolerance: float) -> Evaluation:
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
