"""Log-normal priors on the hyperparameters, as (mode, width in logs), in standardized units."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

MIN_NOISE = 1e-6  # keeps the Cholesky factor stable
UNINFORMATIVE = 1e6  # the noise of a condition that has only wild values

LENGTHSCALE = (0.3, 1.0)  # the mode grows with the root of the dimension
OUTPUTSCALE = (1.0, 1.0)
# Roughness and block effects stay negligible unless the data ask for them.
ROUGHNESS = (1e-4, 4.0)
BLOCK = (1e-4, 4.0)
NOISE_LEVEL = (0.05, 2.0)
# Sample variances say little, so σ² is taken as smooth and nearly level until they insist.
_NOISE_OUTPUTSCALE = (0.2, 1.0)
_NOISE_ROUGHNESS = {"log": (0.01, 1.5), "variance": (1e-8, 0.1)}


class Prior(NamedTuple):
    """Independent normal penalties on the log parameters: their modes and widths."""

    mode: np.ndarray
    width: np.ndarray
    ties: np.ndarray | None = None  # for each parameter, the free one that it equals


def hyperprior(
    U: Tensor,
    extra: tuple[float, float] = ROUGHNESS,
    outputscale: tuple[float, float] = OUTPUTSCALE,
    kinds_of_block: int = 0,
    ties: np.ndarray | None = None,
) -> Prior:
    """On the block variances, the lengthscales at inputs `U`, the outputscale and an `extra`."""
    dim, lengthscale = U.shape[1], (LENGTHSCALE[0] * math.sqrt(_breadth(U, ties)), LENGTHSCALE[1])
    mode, width = np.array([*[BLOCK] * kinds_of_block, *[lengthscale] * dim, outputscale, extra]).T
    if ties is None:
        return Prior(np.log(mode), width)
    ties = np.concatenate([np.arange(-kinds_of_block, 0), ties, ties[-1] + [1, 2]]) + kinds_of_block
    return Prior(np.log(mode), width * np.sqrt(np.bincount(ties)[ties]), ties)


def noise_prior(U: Tensor, noise_model: str, ties: np.ndarray | None = None) -> Prior:
    return hyperprior(U, _NOISE_ROUGHNESS[noise_model], _NOISE_OUTPUTSCALE, ties=ties)


def _breadth(U: Tensor, ties: np.ndarray | None) -> float:
    """The dimension, less what rare 0/1 columns do not add to distances.

    Counting each column of a one-hot code in full would make all its categories look alike.
    """
    binary = ((U == 0) | (U == 1)).all(0)
    parts = (12 * U.var(0, correction=0)).clamp_max(1).where(binary, 1.0).cpu().numpy()
    if ties is not None:  # a shared code counts as a one-hot code would
        parts = np.bincount(ties, parts).clip(max=12)
    return max(float(parts.sum()), 1.0)
