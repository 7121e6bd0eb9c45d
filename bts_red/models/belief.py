"""One view of our own model or a user's, for the code that samples, allocates and recommends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from botorch.models.model import Model
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from bts_red._checks import InputError
from bts_red._device import in_chunks
from bts_red._tensors import check_points
from bts_red.data import ReplicateData, group_rows
from bts_red.models.noise import KnownNoise, Noise, VarianceNoise
from bts_red.models.replicate_gp import MAX_CONDITIONS, ReplicateGP, parts_of
from bts_red.models.stock import WIDTH, Posterior, read_stock_model

NoiseArgument: TypeAlias = Callable[[Tensor], Tensor] | Model | None


@dataclass(frozen=True, eq=False)
class Belief:
    """The posterior of f and of σ², with the tested conditions `X` and, if known, their data.

    `span` is the scale of each input, against which two conditions count as the same.
    """

    mean: Posterior
    noise: Noise
    X: Tensor
    span: Tensor
    data: ReplicateData | None

    @classmethod
    def of(cls, model: Model, noise: NoiseArgument = None) -> Belief:
        """Read `model`. A given `noise` replaces the model's own."""
        believed: Noise
        if not isinstance(model, ReplicateGP):
            mean, X = read_stock_model("model", model)
            span = (X.amax(0) - X.amin(0)).double()
            believed = _inferred_noise(model, X) if noise is None else _given_noise(noise, X)
            return cls(mean, believed, X, span, None)
        if model.batch_shape:
            raise InputError(f"`model` must not be batched, got batch shape {model.batch_shape}.")
        X = model.data.X
        mean, own, span = parts_of(model)
        return cls(mean, own if noise is None else _given_noise(noise, X), X, span, model.data)

    def expecting(self, X_pending: Tensor | None) -> Belief:
        """The belief once one replicate at each row of `X_pending` has come in as predicted.

        The mean stays, and the uncertainty around pending work shrinks.
        """
        if X_pending is None:
            return self
        X_pending = check_points("X_pending", X_pending, self.X.shape[1], empty=True)
        if len(X_pending) == 0:
            return self
        X, group = group_rows(X_pending.to(self.X.device))
        if len(X) > MAX_CONDITIONS:
            raise InputError(
                f"`X_pending` has {len(X):,} conditions, past the limit of {MAX_CONDITIONS:,}."
            )
        return replace(self, mean=self.mean.expecting(X, self.noise.estimate(X) / group.bincount()))


def _given_noise(noise: NoiseArgument, X: Tensor) -> Noise:
    if not isinstance(noise, Model):
        if not callable(noise):
            raise InputError(f"`noise` must be a callable or a BoTorch model, got {noise!r}.")
        return KnownNoise(noise, "noise", X.dtype)
    posterior, inputs = (
        (parts_of(noise)[0], noise.data.X)
        if isinstance(noise, ReplicateGP)
        else read_stock_model("noise", noise)
    )
    if inputs.shape[1] != X.shape[1]:
        raise InputError(f"`noise` must take {X.shape[1]} inputs, got {inputs.shape[1]}.")
    return VarianceNoise(posterior)


def _inferred_noise(model: Model, X: Tensor) -> KnownNoise:
    """The noise that a GP on single replicates has fitted."""

    def variance(points: Tensor) -> Tensor:
        if not isinstance(getattr(model, "likelihood", None), GaussianLikelihood):
            raise InputError(
                f"`noise` is needed, got None: this {type(model).__name__} infers no noise. "
                "Pass a callable that returns σ², or a BoTorch model of -σ²."
            )
        parts = [
            model.posterior(part, observation_noise=True).variance - model.posterior(part).variance
            for part in in_chunks(points, WIDTH)
        ]
        return torch.cat([p.reshape(-1, p.shape[-2]).mean(0) for p in parts]).clamp_min(0)

    return KnownNoise(variance, "noise", X.dtype)
