"""Axes and the unit cube on which models work. Tensors here are float64."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bts_red.factors.axis import Axis


def all_values(axis: Axis, device: torch.device) -> Tensor:
    if axis.levels is not None:
        return torch.tensor(axis.levels, dtype=torch.float64).to(device)
    return axis.low + torch.arange(axis.size, device=device).double() * (axis.step or 0.0)


def to_unit(axis: Axis, values: Tensor) -> Tensor:
    """From `...` values to `... x width` columns."""
    if axis.width > 1:
        return torch.from_numpy(axis.code).to(values.device)[values.long()]
    if axis.log:
        # A control may have none of a log-scaled factor. It lies one range below the rest.
        unit = ((values + axis.lift) / (axis.low + axis.lift)).log() / (axis.folds or 1.0)
        return unit.where(values + axis.lift > 0, -1.0)[..., None]
    return ((values - axis.low) / (axis.high - axis.low or abs(axis.low) or 1.0))[..., None]


def from_unit(axis: Axis, U: Tensor) -> Tensor:
    """The inverse of `to_unit`, before `snap`."""
    if axis.width > 1:
        code = torch.from_numpy(axis.code).to(U.device)
        return (U @ code.mT - code.square().sum(1) / 2).argmax(-1).double()
    if axis.log:
        return (axis.low + axis.lift) * (U[..., 0] * axis.folds).exp() - axis.lift
    return axis.low + U[..., 0] * (axis.high - axis.low)


def snap(axis: Axis, values: Tensor, threshold: Tensor | float = 0.5) -> Tensor:
    """Allowed values. One rounds up once it is `threshold` of the way to the next."""
    values = values.clamp(axis.low, axis.high)
    if axis.levels is not None and len(axis.levels) > 1:
        levels = all_values(axis, values.device)
        index = torch.searchsorted(levels, values.contiguous()).clamp(1, len(levels) - 1)
        below, above = levels[index - 1], levels[index]
        return torch.where((values - below) / (above - below) > threshold, above, below)
    if axis.step is not None:
        index = ((values - axis.low) / axis.step - threshold).ceil().clamp(0, axis.size - 1)
        return axis.low + index * axis.step
    return values


def encode(axes: Sequence[Axis], values: Tensor) -> Tensor:
    """From `... x k` values, one for each axis, to the model's `... x d` inputs."""
    return torch.cat([to_unit(axis, values[..., j]) for j, axis in enumerate(axes)], -1)


def decode(axes: Sequence[Axis], U: Tensor) -> Tensor:
    """The inverse of `encode`, before any rounding."""
    ends = np.cumsum([axis.width for axis in axes])
    return torch.stack(
        [from_unit(a, U[..., end - a.width : end]) for a, end in zip(axes, ends)], -1
    )
