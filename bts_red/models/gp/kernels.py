"""Unit-variance kernels on inputs already divided by their lengthscales, with their slopes."""

import math

import torch
from torch import Tensor

SAME_KEY = 1e-11  # two keys of one condition differ by less, through rounding


def augment_rows(Z: Tensor) -> Tensor:
    """`... x (d + 2)` rows whose product with `augment_columns` is minus half the distance²."""
    half = -0.5 * Z.square().sum(-1, keepdim=True)
    return torch.cat([Z, half, torch.ones_like(half)], -1)


def augment_columns(Z: Tensor) -> Tensor:
    """The `(d + 2) x n` counterpart of `augment_rows`."""
    half = -0.5 * Z.square().sum(-1, keepdim=True)
    return torch.cat([Z, torch.ones_like(half), half], -1).mT


def kernel_and_slope(kernel: str, Z: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel k between `Z` and augmented `columns`, and s with dk/dz = -s (z - z').

    For the SE kernel both are one tensor. Distances are capped where k is below 1e-20, because
    denormal numbers slow a CPU many times over.
    """
    if kernel == "se":  # powers of two are the faster
        value = ((augment_rows(Z) / math.log(2)) @ columns).clamp_(-72.0, 0.0).exp2_()
        return value, value
    a = (augment_rows(Z) @ columns).clamp_(-300.0, -1e-30).mul_(-10.0).sqrt_()
    decay = a.neg().exp_()
    slope = torch.addcmul(decay, a, decay)
    return torch.addcmul(slope, a.square(), decay, value=1 / 3), slope * (5 / 3)


def condition_key(U: Tensor) -> Tensor:
    """One number per row of unit-scaled inputs, which differs between distinct conditions.

    The weights are linearly independent over the rationals, so points of a grid do not collide.
    """
    weights = 2 + torch.arange(1, U.shape[-1] + 1, device=U.device).double().cos()
    return (U.double() * weights).sum(-1)


def same_condition(key: Tensor, other: Tensor) -> Tensor:
    """1 where two `condition_key`s agree up to rounding, else 0: `... x m x n`."""
    return (key.unsqueeze(-1) - other.unsqueeze(-2)).abs_().lt_(SAME_KEY)
