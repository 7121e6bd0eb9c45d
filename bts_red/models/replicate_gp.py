"""A BoTorch model of a replicated experiment: one GP for the mean, and one for the noise."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import ConstantMulLinearOperator, to_linear_operator
from torch import Tensor

from bts_red._checks import InputError, check_number, check_option
from bts_red._names import KERNELS, MAX_DIMENSIONS, NOISE_MODELS
from bts_red._tensors import check_bounds
from bts_red.data import ReplicateData, sums_of
from bts_red.models.condition_gp import MIN_NOISE, ConditionGP
from bts_red.models.exact import ExactPosterior
from bts_red.models.noise import (
    KnownNoise,
    LogNoise,
    Noise,
    VarianceNoise,
    noise_targets,
)

MAX_CONDITIONS = 10_000


class ReplicateGP(Model):
    """The mean response f and the variance σ² of one replicate, in the user's units.

    Each mean is weighted by σ̂²(x)/n, and each sample variance by its degrees of freedom. While no
    condition has replicates that differ, one noise level is fitted in place of the second GP.
    Inputs and outputs are scaled inside, where the arithmetic is float64.

    Args:
        data: The observations, of at most 10,000 conditions in at most 500 dimensions.
        bounds: `2 x d` limits, which set the scale of each input. Defaults to the data's range.
        noise_fn: The noise if it is known: a callable from `... x d` points to `...` variances.
        kernel: `"se"` (squared exponential) or `"matern52"`.
        noise_model: `"log"` for a GP on log σ², or `"variance"` for the paper's GP on -σ².

    Example:
        >>> model = ReplicateGP(data, bounds=bounds).fit()
        >>> model.posterior(X).mean, model.noise_variance(X)
    """

    def __init__(
        self,
        data: ReplicateData,
        *,
        bounds: Tensor | None = None,
        noise_fn: Callable[[Tensor], Tensor] | None = None,
        kernel: str = "se",
        noise_model: str = "log",
    ) -> None:
        super().__init__()
        _check_data(data)
        check_option("kernel", kernel, KERNELS)
        check_option("noise_model", noise_model, NOISE_MODELS)
        if noise_fn is not None and not callable(noise_fn):
            raise InputError(f"`noise_fn` must be callable, got {noise_fn!r}.")
        if bounds is None:
            bounds = torch.stack([data.X.amin(0), data.X.amax(0)])
        bounds = check_bounds(bounds, data.X.shape[1]).to(data.X.device).double()
        self.data = data
        self._noise_fn, self._noise_model = noise_fn, noise_model

        pooled = sums_of(data).squares.sum() / sums_of(data).dof.sum().clamp_min(1)
        offset = sums_of(data).mean.mean()
        typical = pooled if noise_fn is None else self._noise().estimate(data.X).mean()
        spread = (
            (sums_of(data).mean - offset).square().mean().maximum((typical / data.n).mean()).sqrt()
        )
        # A spread that is only the rounding of equal values is no scale.
        scale = torch.where(spread > 1e-14 * offset.abs(), spread, 1.0)
        self.register_buffer("_lower", bounds[0].clone())
        self.register_buffer("_upper", bounds[1].clone())
        self.register_buffer("_offset", offset)
        self.register_buffer("_scale", scale)
        # The typical σ², over `_scale` squared. It is σ² itself where there is no noise GP.
        self.register_buffer("_level", torch.where(pooled > 0, pooled / scale**2, 0.1))
        self._mean_gp = ConditionGP(self._to_unit(data.X), kernel)
        self._noise_gp: ConditionGP | None = None
        self._load_noise_data()
        self._is_stale = True  # weighting the means takes a factorization, which `fit` would repeat
        self.register_load_state_dict_post_hook(_reload_data)

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return self._mean_gp.batch_shape

    @torch.no_grad()
    def fit(self, *, warm_start: ReplicateGP | None = None) -> Self:
        """Fit the noise and then the mean, in place, and return the model.

        Args:
            warm_start: An earlier model, whose hyperparameters are the starting point.
        """
        mean_start = noise_start = None
        if warm_start is not None:
            dim = self.data.X.shape[1]
            if not isinstance(warm_start, ReplicateGP) or warm_start.data.X.shape[1] != dim:
                received = getattr(warm_start, "data", warm_start)
                raise InputError(
                    f"`warm_start` must be a ReplicateGP of d={dim}, got {received!r}."
                )
            mean_start, noise_start = warm_start._mean_gp, warm_start._noise_gp  # noqa: SLF001
        if not self._is_stale:  # conditioning may have added data since the noise GP was loaded
            self._load_noise_data()
        if self._noise_gp is not None:
            self._noise_gp.fit(noise_start)
        elif self._noise_fn is None:
            self._load_mean_data(torch.zeros_like(sums_of(self.data).mean))
            self._level.fill_(max(self._mean_gp.fit_noise_level(self.data.n), MIN_NOISE))
            self._load_mean_data()
            return self
        self._load_mean_data()
        self._mean_gp.fit(mean_start)
        return self

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint posterior of f at `batch_shape x q x d` points.

        Args:
            X: The points, whose dtype the result takes.
            output_indices: None or `[0]`.
            observation_noise: True adds the noise of one replicate at each point. A
                `batch_shape x q x 1` tensor adds those variances.
            posterior_transform: Applied to the result.
        """
        self._check_query(X, ndim=2)
        if output_indices not in (None, [0]):
            raise InputError(f"`output_indices` must be None or [0], got {output_indices}.")
        gp = self._weighted_gp()
        unit = gp.posterior(self._to_unit(X).to(gp.train_targets.dtype)).distribution
        covariance = unit.lazy_covariance_matrix
        if observation_noise is not False:
            noise = self._standardized_noise(X, observation_noise)
            covariance = covariance.add_diagonal(noise.expand_as(unit.mean))
        if covariance.dtype != X.dtype:
            covariance = covariance.to_dense().to(X.dtype)
        posterior = GPyTorchPosterior(
            _ScaledNormal(
                (self._offset + self._scale * unit.mean).to(X.dtype),
                ConstantMulLinearOperator(
                    to_linear_operator(covariance), (self._scale**2).to(X.dtype)
                ),
            )
        )
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def noise_variance(self, X: Tensor, *, beta: float | None = None) -> Tensor:
        """The estimate of σ² at `... x d` points, with shape `...`.

        With `beta`, it is the upper bound U at that many standard deviations instead.
        """
        self._check_query(X, ndim=1)
        noise, rows = self._noise(), X.reshape(-1, X.shape[-1])
        flat = (
            noise.estimate(rows)
            if beta is None
            else noise.upper_bound(rows, check_number("beta", beta))
        )
        return flat.reshape(X.shape[:-1]).to(X.dtype)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> ReplicateGP:
        """A new model whose f has also seen `Y` at `X`. Hyperparameters and σ̂² stay until `fit`.

        Args:
            X: `batch_shape x q x d` points, one row per replicate.
            Y: `batch_shape' x q x 1` responses.
            noise: Their variances, shaped like `Y`. Defaults to σ̂²(X).
        """
        self._check_query(X, ndim=2)
        if Y.shape[-2:] != (X.shape[-2], 1) or not Y.isfinite().all():
            raise InputError(f"`Y` must be finite with shape ... x {X.shape[-2]} x 1, got {Y}.")
        gp = self._weighted_gp()
        like = gp.train_targets
        U, y = self._to_unit(X).to(like), ((Y - self._offset) / self._scale).to(like)
        variance = self._standardized_noise(X, True if noise is None else noise).clamp_min(
            MIN_NOISE
        )
        if gp.prediction_strategy is None:
            gp.posterior(U)  # GPyTorch updates the caches that a prediction builds
        conditioned = gp.condition_on_observations(
            U, y, noise=variance[..., None].to(like), **kwargs
        )
        model = copy.deepcopy(self, {id(gp): conditioned, id(self._noise_fn): self._noise_fn})
        if not conditioned.batch_shape:
            model.data = self.data.merge(ReplicateData.from_replicates(X, Y))
        return model

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> ReplicateGP:
        """A batch of models, each conditioned on one draw of a replicate at each row of `X`."""
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, noise=observation_noise, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Make `.to()` move the data too, and drop what GPyTorch cached on the old device."""
        super()._apply(fn, recurse)
        self.data = self.data.to(fn(self.data.X))
        self._mean_gp.forget_predictions()
        return self

    def _mean(self) -> ExactPosterior:
        """The posterior of f, on the fast path."""
        return self._read(self._weighted_gp(), self._offset, self._scale)

    def _noise(self) -> Noise:
        """The belief about σ², on the fast path."""
        if self._noise_fn is not None:
            return KnownNoise(self._noise_fn, "noise_fn", self.data.X.dtype)
        level = self._level.double() * self._scale.double() ** 2
        if self._noise_gp is None:
            return KnownNoise(lambda X: level, "noise level", torch.float64)
        if self._noise_model == "log":
            return LogNoise(self._read(self._noise_gp, level.log(), torch.ones_like(level)))
        return VarianceNoise(self._read(self._noise_gp, -level, level))

    def _read(self, gp: ConditionGP, offset: Tensor, scale: Tensor) -> ExactPosterior:
        return ExactPosterior.of_condition_gp(gp, self._lower, self._span(), offset, scale)

    def _span(self) -> Tensor:
        return torch.where(self._upper > self._lower, self._upper - self._lower, 1.0)

    def _to_unit(self, X: Tensor) -> Tensor:
        return (X.double() - self._lower) / self._span()

    def _weighted_gp(self) -> ConditionGP:
        if self._is_stale:
            self._load_mean_data()
        return self._mean_gp

    @torch.no_grad()
    def _load_mean_data(self, variance: Tensor | None = None) -> None:
        data = self.data
        if variance is None:
            variance = self._noise().estimate(data.X)
        y, noise = (
            (sums_of(data).mean - self._offset) / self._scale,
            variance / data.n / self._scale**2,
        )
        self._mean_gp.set_data(self._to_unit(data.X), y, noise)
        self._is_stale = False

    @torch.no_grad()
    def _load_noise_data(self) -> None:
        data = self.data
        if self._noise_fn is not None or not (sums_of(data).squares > 0).any():
            return
        rows = sums_of(data).dof.nonzero()[:, 0]
        U, dof = self._to_unit(data.X[rows]), sums_of(data).dof[rows]
        variance = sums_of(data).squares[rows] / dof / (self._level * self._scale**2)
        if self._noise_gp is None:
            self._noise_gp = ConditionGP(U, self._mean_gp.kernel, of_noise=True)
        prior = self._read(self._noise_gp, self._offset, self._scale)
        self._noise_gp.set_data(U, *noise_targets(self._noise_model, prior, U, variance, dof))

    def _standardized_noise(self, X: Tensor, noise: bool | Tensor) -> Tensor:
        variance = noise.squeeze(-1) if isinstance(noise, Tensor) else self.noise_variance(X)
        return (variance.double() / self._scale**2).to(self._scale.dtype)

    def _check_query(self, X: Tensor, ndim: int) -> None:
        dim = self.data.X.shape[1]
        if not (isinstance(X, Tensor) and X.is_floating_point()):
            raise InputError(f"`X` must be a floating-point tensor, got {X!r:.80}.")
        if X.ndim < ndim or X.shape[-1] != dim:
            shape = "... x " + "q x " * (ndim - 1)
            raise InputError(f"`X` must have shape {shape}{dim}, got {tuple(X.shape)}.")


class _ScaledNormal(MultivariateNormal):
    """A normal in the user's units, where GPyTorch's floor of 1e-10 on variances would be wrong."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal()
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand_as(self.mean)


def parts_of(model: ReplicateGP) -> tuple[ExactPosterior, Noise, Tensor]:
    """The package's way into the model: the beliefs about f and σ², and each input's span."""
    return model._mean(), model._noise(), (model._upper - model._lower).double()  # noqa: SLF001


def _reload_data(model: ReplicateGP, incompatible_keys: Any) -> None:
    """The state holds hyperparameters and scales; the weights follow from those and the data."""
    model._load_noise_data()  # noqa: SLF001
    model._is_stale = True  # noqa: SLF001


def _check_data(data: ReplicateData) -> None:
    if not isinstance(data, ReplicateData):
        raise InputError(f"`data` must be ReplicateData, got {type(data).__name__}.")
    size, dim = data.X.shape
    if size == 0:
        raise InputError("`data` holds no successful replicate; start with `gen_initial_batch`.")
    if size > MAX_CONDITIONS:
        raise InputError(
            f"`data` has {size:,} distinct conditions, past the limit of {MAX_CONDITIONS:,}. "
            "Round the inputs so that near conditions pool, or keep the region of interest."
        )
    if dim > MAX_DIMENSIONS:
        raise InputError(
            f"`data` has {dim:,} dimensions, past the limit of {MAX_DIMENSIONS}. "
            "Drop inputs, or embed them in fewer."
        )
