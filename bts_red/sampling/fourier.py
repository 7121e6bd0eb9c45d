"""Sample paths on the fast path: a Fourier prior plus an exact update (Wilson et al., 2020)."""

import math
from functools import cached_property

import torch
from torch import Tensor

from bts_red._device import chunk_rows, search_dtype
from bts_red._random import Stream
from bts_red.models.gp.exact import ExactPosterior
from bts_red.models.gp.kernels import SAME_KEY, condition_key, kernel_and_slope, same_condition
from bts_red.sampling.waves import cos_and_sin

NUM_FREQUENCIES = 512  # as in BoTorch, whose 1024 features are sine and cosine pairs


class FourierPaths:
    """`num` draws of μ + β (f - μ) from an exact posterior, in the user's units.

    A search may ask for values that are not `exact`, which are float32 where that is safe. The
    prior's weights are of order one, so it always is. The update's weights grow without limit as
    the noise shrinks, and cancel each other, so it is float32 only if the posterior allows.
    """

    def __init__(
        self, posterior: ExactPosterior, num: int, beta: float | Tensor, stream: Stream
    ) -> None:
        size, dim = posterior.U.shape
        self.posterior, self.num = posterior, num
        self.width = size + 2 * NUM_FREQUENCIES + num
        self.sd = posterior.scale * posterior.smooth_variance.sqrt()
        self.lengthscale = posterior.lengthscale * posterior.span
        self._origin = posterior.origin + posterior.centre * posterior.span

        frequencies = torch.special.ndtri(stream.sobol(NUM_FREQUENCIES, dim))
        if posterior.kernel == "matern52":  # its spectrum is Student's t on 5 degrees of freedom
            chi2 = stream.put(stream.host.chisquare(5, (NUM_FREQUENCIES, 1)))
            frequencies = frequencies * (5 / chi2).sqrt()
        weights = stream.normal(2, num, NUM_FREQUENCIES)
        weights = weights * (beta * (posterior.outputscale / NUM_FREQUENCIES).sqrt())
        dtype = search_dtype(stream.device)
        self._features = {
            True: (frequencies, weights),
            False: (frequencies.to(dtype), weights.to(dtype)),
        }
        self._waves: dict[bool, tuple[Tensor, ...]] = {}
        self._hash = stream.uniform(2, num, 1) * 1e3
        self._beta = beta

        seen = self._prior(posterior.Z, exact=not posterior.tolerates_float32).double()
        seen = seen + self._rough_prior(posterior.key, posterior.U).nan_to_num()
        seen = seen + beta * posterior.noise.sqrt() * stream.normal(num, size)
        if (shared := posterior.shared) is not None:
            seen = seen + beta * stream.normal(num, shared.shape[1]) @ shared.mT
        if (features := posterior.features) is not None:
            main = beta * stream.normal(num, features.shape[1])
            seen = seen.addmm(main, features.mT)
        level = beta * posterior.level**0.5 * stream.normal(num, 1) if posterior.level else 0.0
        self._update = posterior.solve((posterior.residual - seen - level).mT).mT.contiguous()
        if posterior.main is not None and features is not None:  # data only change their weights
            self._main = posterior.main.weights(main.addmm(self._update, features))
        level = level + posterior.level * self._update.sum(1, keepdim=True)
        self._offset = posterior.offset + posterior.scale * level
        self._room = chunk_rows(1, stream.device)
        smooth = (
            posterior.columns,
            posterior.Z.mT.contiguous(),
            self._update * posterior.outputscale,
        )
        dtype = dtype if posterior.tolerates_float32 else torch.float64
        self._smooth = {True: smooth, False: tuple(part.to(dtype) for part in smooth)}

    def values(self, X: Tensor, *, exact: bool = True, rough: bool = False) -> Tensor:
        """All paths at `m x d` shared points: `num x m`.

        `rough` adds each condition's own effect, which has no place in a continuous search.
        """
        posterior = self.posterior
        U, Z = posterior.to_unit(X), (X.double() - self._origin) / self.lengthscale
        columns, _, weights = self._smooth[exact]
        kernel = kernel_and_slope(posterior.kernel, Z.to(weights.dtype), columns)[0]
        total = (weights @ kernel.mT + self._prior(Z, exact)).double()
        if posterior.main is not None:
            terms = posterior.main.terms(U.to(weights.dtype))
            total = total + self._main.flatten(1).to(terms) @ terms.flatten(1).mT
        if rough:
            total = total + self._own_effects(condition_key(U), U)
        return self._offset + posterior.scale * total

    def value_and_gradient(self, X: Tensor, *, exact: bool = True) -> tuple[Tensor, Tensor]:
        """Each path at its own `num x r x d` points: `num x r`, and the gradient in closed form."""
        size = max(self._room // (X.shape[1] * (self.width - self.num)), 1)
        if size >= self.num:
            return self._value_and_gradient(X, exact, slice(None))
        chunks = (slice(start, start + size) for start in range(0, self.num, size))
        values, gradients = zip(
            *(self._value_and_gradient(X[rows], exact, rows) for rows in chunks)
        )
        return torch.cat(values), torch.cat(gradients)

    def _value_and_gradient(self, X: Tensor, exact: bool, rows: slice) -> tuple[Tensor, Tensor]:
        posterior = self.posterior
        to_angle, amplitude, to_descent = (part[rows] for part in self._as_waves(exact))
        Z = (X - self._origin) / self.lengthscale
        # Products are arranged to run along the long axis of both factors, which is much faster.
        padded = torch.nn.functional.pad(Z.to(amplitude.dtype), (0, 1), value=1.0)
        cosine, sine = cos_and_sin(padded @ to_angle)
        prior, prior_descent = (amplitude @ cosine.mT)[:, 0], (to_descent @ sine.mT).mT

        columns, centres, weights = self._smooth[exact]
        weights = weights[rows]
        kernel, slope = kernel_and_slope(posterior.kernel, Z.to(weights.dtype), columns)
        same = kernel is slope
        slope = slope.mul_(weights[:, None])
        pull = slope.sum(-1)
        update = pull if same else kernel.mul_(weights[:, None]).sum(-1)
        towards = (centres @ slope.flatten(0, 1).mT).mT.reshape(Z.shape)
        gradient = towards - pull[..., None] * Z - prior_descent
        value, gradient = (update + prior).double(), gradient / posterior.lengthscale
        if (main := posterior.main) is not None:
            U = posterior.to_unit(X).to(weights.dtype)
            terms, own = main.terms(U), self._main[rows, None].to(U)
            value = value + (terms * own).sum((-2, -1))
            gradient = gradient + (main.slopes(U, terms) * own).sum(-1)
        value = self._offset[rows] + posterior.scale * value
        return value, gradient * (posterior.scale / posterior.span)

    def _as_waves(self, exact: bool) -> tuple[Tensor, ...]:
        """a cos t + b sin t as amplitude cos(t + phase): half the work at points not shared."""
        if exact not in self._waves:
            frequencies, weights = self._features[exact]
            a, b, rows = weights[0, :, None], weights[1, :, None], frequencies.mT.contiguous()
            to_angle = torch.cat([rows.expand(self.num, -1, -1), torch.atan2(-b, a)], 1)
            amplitude = a.hypot(b)
            self._waves[exact] = to_angle, amplitude, amplitude * rows
        return self._waves[exact]

    def _prior(self, Z: Tensor, exact: bool) -> Tensor:
        frequencies, weights = self._features[exact]
        cosine, sine = cos_and_sin(Z.to(frequencies.dtype) @ frequencies.mT)
        return (weights[0] @ cosine.mT).addmm(weights[1], sine.mT)

    def _own_effects(self, key: Tensor, U: Tensor) -> Tensor:
        learned = self._update @ same_condition(self.posterior.key, key)
        return self.posterior.roughness_at(U) * learned + self._rough_prior(key, U).nan_to_num()

    def _rough_prior(self, key: Tensor, U: Tensor) -> Tensor:
        """Independent normals as a hash of the condition, so that no chunk needs another's."""
        hashed = (self._hash[0] * key + self._hash[1]).sin_().mul_(1e3)
        uniform = (hashed - hashed.floor()).clamp_(1e-9, 1 - 1e-9)
        return (2 * uniform - 1).erfinv_() * (
            self._beta * (2 * self.posterior.roughness_at(U)).sqrt()
        )


class WholePaths(FourierPaths):
    """Paths that have the posterior's mean and variance at every point, for BoTorch's optimizers.

    A tested condition has its own roughness. All other points share one draw of it, so that a path
    stays smooth between the tested ones.
    """

    def values(self, X: Tensor, *, exact: bool = True, rough: bool = False) -> Tensor:
        return super().values(X, exact=exact) + self._roughness(X)

    def value_and_gradient(self, X: Tensor, *, exact: bool = True) -> tuple[Tensor, Tensor]:
        value, gradient = super().value_and_gradient(X, exact=exact)
        return value + self._roughness(X), gradient

    @cached_property
    def _at_tested(self) -> Tensor:
        return self._own_effects(self.posterior.key, self.posterior.U)

    def _roughness(self, X: Tensor) -> Tensor:
        posterior = self.posterior
        U = posterior.to_unit(X.detach())
        key, (known, order) = condition_key(U), posterior.key.sort()
        known = known.nan_to_num(math.inf)
        place = torch.searchsorted(known, key - SAME_KEY).clamp_max(len(known) - 1)
        at_tested = self._at_tested.gather(1, order[place].expand(self.num, -1))
        elsewhere = self._rough_prior(key.new_full((1,), math.e), U)
        return posterior.scale * at_tested.where((known[place] - key).abs() < SAME_KEY, elsewhere)
