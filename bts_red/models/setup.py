"""What a fit is given, and what it learns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

_RAW_PARAMETERS = (
    "covar_module.kernels.0.base_kernel.raw_lengthscale",
    "covar_module.kernels.0.raw_outputscale",
    "covar_module.kernels.1.raw_outputscale",
    "mean_module.raw_constant",
)


class Effort(Enum):
    """How far to search for hyperparameters."""

    NONE = "keep them"
    NEARBY = "go on from them"
    FULL = "also try other starts"


@dataclass(frozen=True, eq=False)
class Setup:
    """The model's options, and the origin and the span of each input.

    `ties` gives each input the index of its lengthscale, if some inputs share one.
    """

    kernel: str
    noise_model: str
    noise_fn: Callable[[Tensor], Tensor] | None
    robust: bool
    inputs: tuple[Tensor, Tensor]
    ties: np.ndarray | None = None

    def to_unit(self, X: Tensor) -> Tensor:
        return (X.double() - self.inputs[0]) / self.inputs[1]


def _nothing() -> Any:
    return field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Learned:
    """All that a fit finds, from which the data give the posterior again. Empty means unknown.

    Attributes:
        scaling: The offset and the scale of the means, and the typical σ² over that scale squared.
        mean: The log lengthscales, log outputscale, log roughness and constant of the GP on f.
        noise: The same for the GP on the noise.
        blocks: The log variance of each kind of block.
        warp: The fields of the `Warp`.
        wild: For each wild value, a number that follows from it and its condition.
        regional: The keys of the conditions where accidents recur, and then their variances.
    """

    scaling: np.ndarray = _nothing()  # noqa: RUF009
    mean: np.ndarray = _nothing()  # noqa: RUF009
    noise: np.ndarray = _nothing()  # noqa: RUF009
    blocks: np.ndarray = _nothing()  # noqa: RUF009
    warp: np.ndarray = _nothing()  # noqa: RUF009
    wild: np.ndarray = _nothing()  # noqa: RUF009
    regional: np.ndarray = _nothing()  # noqa: RUF009

    def state(self, prefix: str) -> dict[str, Tensor]:
        """The entries of a `state_dict`."""
        return {f"{prefix}_learned_{k}": torch.tensor(v) for k, v in vars(self).items()}

    @classmethod
    def take(cls, state: dict[str, Tensor], prefix: str) -> Learned | None:
        """Remove our entries from `state`, in either format. None if one is missing."""
        if f"{prefix}_mean_gp.{_RAW_PARAMETERS[0]}" in state:
            learned = cls._of_format_1(state, prefix)
            old = tuple(
                prefix + k for k in ("_mean_gp.", "_noise_gp.", "_offset", "_scale", "_level")
            )
            for key in [key for key in state if key.startswith(old)]:
                del state[key]
            return learned
        keys = [f"{prefix}_learned_{each.name}" for each in fields(cls)]
        return cls(*(_array(state.pop(key)) for key in keys)) if set(keys) <= set(state) else None

    @classmethod
    def _of_format_1(cls, state: Mapping[str, Tensor], prefix: str) -> Learned:
        def read(*names: str) -> np.ndarray:
            found = [_array(state[prefix + name]) for name in names if prefix + name in state]
            return np.concatenate([np.zeros(0), *found])

        mean, noise = (
            read(*(f"{gp}.{k}" for k in _RAW_PARAMETERS)) for gp in ("_mean_gp", "_noise_gp")
        )
        return cls(read("_offset", "_scale", "_level"), mean, noise)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy().ravel().copy()
