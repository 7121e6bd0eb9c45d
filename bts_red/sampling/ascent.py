"""Quasi-Newton ascent of many points at once.

Both loops run a fixed number of steps and choose with `torch.where`, so neither reads a value
back to the host. Inputs should be scaled so that the objective varies by about one over a unit
distance. Points have shape `paths x restarts x d`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]

_MAX_STEP = 1.5
_TINY = 1e-30


class Climbers(NamedTuple):
    """Points under way, each with its value, gradient, step length and inverse Hessian estimate."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    rate: Tensor
    inverse: Tensor

    @classmethod
    def start(cls, objective: ValueAndGradient, x: Tensor) -> "Climbers":
        eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        ones = torch.ones_like(x[..., :1])
        return cls(x, *objective(x), ones, eye * ones[..., None])

    def best(self, count: int) -> "Climbers":
        """The `count` highest of each path."""
        index = self.value.topk(min(count, self.x.shape[1]), dim=1).indices[..., 0]
        path = torch.arange(len(index), device=index.device)[:, None]
        return Climbers._make(part[path, index] for part in self)


def ascend_in_box(
    objective: ValueAndGradient, climbers: Climbers, lower: Tensor, upper: Tensor, steps: int
) -> Climbers:
    """Projected BFGS with one evaluation a step; a step that does not gain is taken back."""
    x, value, gradient, rate, inverse = climbers
    zero, one = x.new_zeros(()), x.new_ones(())
    for _ in range(steps):
        free = torch.where(gradient > zero, upper, lower).ne_(x)
        direction = _times(inverse, gradient * free).mul_(free)
        reach = torch.linalg.vector_norm(direction, dim=-1, keepdim=True).add_(_TINY)
        rate = rate.minimum(reach.reciprocal_().mul_(_MAX_STEP))
        trial = torch.addcmul(x, rate, direction).clamp_(lower, upper)
        trial_value, trial_gradient = objective(trial)

        step, change = trial - x, (gradient - trial_gradient).mul_(free)
        curvature, pushed = _dot(step, change), _times(inverse, change)
        curved = curvature > _TINY
        rho = torch.where(curved, curvature.reciprocal(), zero)
        half = torch.addcmul(one, rho, _dot(change, pushed))
        half = pushed.addcmul_(half, step, value=-0.5).mul_(rho)[..., None] * step[..., None, :]
        inverse = (inverse - half).sub_(half.mT)

        gained = trial_value > value
        rate = torch.where(gained, torch.where(curved, one, 3 * rate), 0.4 * rate)
        x, gradient = torch.where(gained, trial, x), torch.where(gained, trial_gradient, gradient)
        value = torch.where(gained, trial_value, value)
    return Climbers(x, value, gradient, rate, inverse)


def ascend_in_polytope(
    objective: ValueAndGradient, x: Tensor, basis: Tensor, A: Tensor, b: Tensor, steps: int
) -> Tensor:
    """Primal-dual interior-point BFGS from points with `A x < b`, along the columns of `basis`."""
    rows = A @ basis
    eye = torch.eye(basis.shape[1], dtype=x.dtype, device=x.device)
    value, gradient = objective(x)
    gradient = gradient @ basis
    slack = (b - x @ A.mT).clamp_min(1e-12)
    barrier, rate = 1e-3, torch.ones_like(value)
    dual, hessian = barrier / slack, eye * rate[..., None]
    for _ in range(steps):
        stiffness = dual / slack
        system = hessian + (rows.mT * stiffness[..., None, :]) @ rows
        system = system + eye * (1e-13 * system.amax((-1, -2), keepdim=True))
        factor = torch.linalg.cholesky_ex(system).L
        force = (gradient - (barrier / slack) @ rows)[..., None]
        force = torch.linalg.solve_triangular(factor, force, upper=False)
        direction = torch.linalg.solve_triangular(factor.mT, force, upper=True)[..., 0].nan_to_num()
        approach = direction @ rows.mT
        room = 0.995 / (approach / slack).amax(-1, keepdim=True).clamp_min(_TINY)
        length = direction.norm(dim=-1, keepdim=True).clamp_min(_TINY)
        taken = rate.minimum(room).minimum(_MAX_STEP / length)
        step = taken * direction
        trial, trial_slack = x + step @ basis.mT, slack - taken * approach
        trial_value, trial_gradient = objective(trial)
        trial_gradient = trial_gradient @ basis

        # Powell's damping keeps the Hessian positive definite where the path is convex.
        change, pushed = gradient - trial_gradient, _times(hessian, step)
        expected, seen = _dot(step, pushed).clamp_min(_TINY), _dot(step, change)
        mix = torch.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1.0)
        change = pushed + mix * (change - pushed)
        update = _outer(change, _dot(step, change).clamp_min(_TINY)) - _outer(pushed, expected)
        hessian = hessian + torch.where((expected > 1e-14)[..., None], update, 0.0)

        merit = trial_value - value + barrier * (trial_slack / slack).log().sum(-1, keepdim=True)
        gained = merit > -1e-12
        dual = (barrier / slack + stiffness * approach).maximum(0.1 * dual)
        rate = torch.where(gained, 1.0, 0.4 * taken)
        x, slack = torch.where(gained, trial, x), torch.where(gained, trial_slack, slack)
        value = torch.where(gained, trial_value, value)
        gradient = torch.where(gained, trial_gradient, gradient)
        barrier = max(0.6 * barrier, 1e-11)
    return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _outer(vector: Tensor, divisor: Tensor) -> Tensor:
    return (vector / divisor)[..., :, None] * vector[..., None, :]
