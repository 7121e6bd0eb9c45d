"""A box of continuous inputs, perhaps cut by linear constraints."""

import math
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from bts_red._checks import InputError
from bts_red._device import in_chunks
from bts_red._random import Stream
from bts_red.domains.constraints import Constraints, Polytope
from bts_red.domains.domain import Domain
from bts_red.domains.repair import repaired
from bts_red.sampling.ascent import Climbers, ascend_in_box, ascend_in_polytope
from bts_red.sampling.objective import Searched

# Up to each dimension, the stages of a search as (climbers a path, steps). Many short climbs find
# the right hill, and few long ones find its top. The last stage is in float64.
_STAGES = {
    2: ((12, 4), (2, 3), (1, 4)),
    7: ((32, 3), (10, 6), (2, 5), (1, 5)),
    24: ((96, 3), (32, 6), (8, 9), (2, 6), (1, 6)),
    math.inf: ((32, 6), (8, 14), (2, 16), (1, 8)),
}
_POLYTOPE_CLIMBERS, _POLYTOPE_STEPS = 12, 45
_CANDIDATES = 2048
_MAX_TESTED = 512
# In a polytope, an input is put on a bound once it is this near, as a share of the centre's
# distance from that bound. That is about a thousandth of a range, which no model tells from none.
_ON_BOUND = 3e-3


class Box(Domain):
    """All paths screen one shared candidate set, and then climb from their best candidates.

    Args:
        bounds: `2 x d` limits.
        constraints: What cuts the box.
        frozen: A mask of inputs that a climb must leave as it finds them.
    """

    resolution = 1e-6

    def __init__(
        self, bounds: Tensor, constraints: Constraints, frozen: np.ndarray | None = None
    ) -> None:
        self.dtype, self.constraints = bounds.dtype, constraints
        host = bounds.cpu().double().numpy().copy()
        for index, value in constraints.fixed.items():
            rounded = torch.tensor(value, dtype=bounds.dtype).item()
            if not host[0, index] <= rounded <= host[1, index]:
                raise InputError(
                    f"`fixed_features[{index}]` must lie within `bounds` "
                    f"{host[:, index].tolist()}, got {value}."
                )
            host[:, index] = rounded
        frozen = np.zeros(host.shape[1], dtype=bool) if frozen is None else frozen
        self.polytope = Polytope.cut(host, constraints, frozen) if constraints.is_linear else None
        self.bounds = torch.from_numpy(host).to(bounds.device)
        self.samples_evenly = self.polytope is None
        self._frozen = torch.from_numpy(frozen).to(bounds.device)
        self._span = self.bounds[1] - self.bounds[0]

    def sample(self, n: int, stream: Stream) -> Tensor:
        if self.polytope is None:
            return self._from_unit(stream.sobol(n, len(self._span)))
        return self._repaired(self._from_unit(stream.put(self.polytope.sample(n, stream.host))))

    def survey(self, stream: Stream) -> Tensor:
        return self._candidates(stream)

    def contains(self, X: Tensor) -> Tensor:
        inside = ((self.bounds[0] <= X) & (self.bounds[1] >= X)).all(-1)
        return inside if self.polytope is None else inside & self.constraints.hold(X.to(self.dtype))

    def maximize(
        self, paths: Searched, tested: Tensor, stream: Stream, avoid: Tensor | None = None
    ) -> Tensor:
        candidates = self._candidates(stream)
        tested = tested[:: 1 + len(tested) // _MAX_TESTED].double()
        tested = tested.clamp(self.bounds[0], self.bounds[1])
        if self.polytope is not None:
            tested = torch.where(self.contains(tested)[:, None], tested, candidates[0])
        starts = screen(paths, torch.cat([candidates, tested]), self.num_starts)
        tops, values = self.climb(paths, starts)
        if avoid is not None:
            return self.best_of(paths, torch.cat([tops, starts], 1), avoid)
        return tops.take_along_dim(values.argmax(1)[:, None, None], 1)[:, 0]

    def near(self, centres: Tensor, moves: Tensor, stream: Stream) -> Tensor:
        U = ((centres - self.bounds[0]) / torch.where(self._span > 0, self._span, 1.0))[:, None]
        if self.polytope is not None:
            # From a corner nearly every step leads outside, so each starts a little way in.
            A, b, centre, basis = self._cuts
            along, size = basis @ basis.mT, moves.abs().amax(-1, keepdim=True).clamp_max(1)
            U, moves = U + size.square() * ((centre - U) @ along), moves @ along
            if basis.shape[1]:
                reach = (moves @ A.mT / (b - U @ A.mT).clamp_min(1e-12)).amax(-1, keepdim=True)
                moves = moves / reach.clamp_min(1)
        # A step bounces off a face, lest it land there by accident, unless it starts on that face.
        to = U + moves
        to = torch.where((to < 0) & (U > 0), -to, torch.where((to > 1) & (U < 1), 2 - to, to))
        X = self._from_unit(to).where(to < 1, self.bounds[1])
        X = torch.where(self._frozen, centres[:, None], X)
        return X if self.polytope is None else self._repaired(X)

    @property
    def num_starts(self) -> int:
        return self._stages[0][0] if self.polytope is None else _POLYTOPE_CLIMBERS

    def climb(self, paths: Searched, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The best few maxima reached from `num x r x d` feasible starts, and their values."""
        origin, span = self.bounds[0], torch.where(self._span > 0, self._span, 1.0)
        # Main effects bend within a third of a range, however long the kernel's lengthscale is.
        unit = span / 3 if paths.lengthscale is None else paths.lengthscale.minimum(span / 3)
        slope_unit = unit / paths.sd

        def to_user(x: Tensor) -> Tensor:
            return torch.addcmul(origin, x, unit).clamp(origin, self.bounds[1])

        def objective(x: Tensor, exact: bool = True) -> tuple[Tensor, Tensor]:
            value, gradient = paths.value_and_gradient(to_user(x), self.bounds, exact=exact)
            return value[..., None] / paths.sd, gradient * slope_unit

        x, upper = (starts - origin) / unit, self._span / unit
        if self.polytope is not None:
            A, b, centre, basis = self._cuts
            stretch = span / unit
            # Project onto the equalities, then step towards the centre until strictly inside.
            offset = (x / stretch - centre) @ basis @ basis.mT
            if basis.shape[1]:
                reach = ((offset @ A.mT) / (b - A @ centre)).amax(-1, keepdim=True)
                offset = offset * 0.99 / reach.clamp_min(0.99)
            x = torch.where(self._frozen, x, (centre + offset) * stretch)
            if basis.shape[1]:
                directions = basis * stretch[:, None]
                directions = directions / directions.norm(dim=0)
                x = ascend_in_polytope(objective, x, directions, A / stretch, b, _POLYTOPE_STEPS)
            return self._repaired(to_user(x)), objective(x)[0][..., 0]

        search = partial(objective, exact=False)
        climbers = Climbers.start(search, x)
        for stage, (count, steps) in enumerate(self._stages):
            climbers = climbers.best(count) if stage else climbers
            if stage == len(self._stages) - 1:
                search = partial(objective, exact=True)
                value, gradient = search(climbers.x)
                climbers = climbers._replace(value=value, gradient=gradient, rate=1 + 0 * value)
            low, high = (torch.where(self._frozen, climbers.x, end) for end in (0 * upper, upper))
            climbers = ascend_in_box(search, climbers, low, high, steps)
        tops = torch.where(climbers.x >= upper, self.bounds[1], to_user(climbers.x))
        return tops, climbers.value[..., 0]

    def _repaired(self, X: Tensor) -> Tensor:
        """Points of the polytope, on the bounds that they nearly reach, and inside every edge."""
        reach = _ON_BOUND * (self._from_unit(self._cuts[2]) - self.bounds).abs()
        return repaired(X, self.constraints, self.bounds, ~self._frozen, reach, self.dtype)

    @cached_property
    def _cuts(self) -> list[Tensor]:
        assert self.polytope is not None
        parts = (self.polytope.A, self.polytope.b, self.polytope.centre, self.polytope.basis)
        return [torch.from_numpy(part).to(self.bounds.device) for part in parts]

    @property
    def _stages(self) -> tuple[tuple[int, int], ...]:
        return next(stages for dim, stages in _STAGES.items() if len(self._span) <= dim)

    def _candidates(self, stream: Stream) -> Tensor:
        if self.polytope is not None:
            return self.sample(_CANDIDATES // 2, stream)
        # Uncertainty, and so many a maximum, is greatest on the faces and at the corners, where
        # uniform points never fall. Each candidate is stretched outward by its own factor.
        dim = len(self._span)
        size = _CANDIDATES // 2 if dim <= 2 else _CANDIDATES
        stretch = 1 + min(dim / 4, 2) * stream.uniform(size, 1).square()
        return self._from_unit(0.5 + (stream.uniform(size, dim) - 0.5) * stretch)

    def _from_unit(self, U: Tensor) -> Tensor:
        return (self.bounds[0] + U * self._span).clamp(self.bounds[0], self.bounds[1])


def screen(paths: Searched, candidates: Tensor, count: int) -> Tensor:
    """Each path's `count` best of the shared candidates: `num x count x d`."""
    chunks = in_chunks(candidates, paths.width)
    values = torch.cat([paths.values(chunk, exact=False) for chunk in chunks], 1)
    return candidates[values.topk(min(count, len(candidates)), dim=1).indices]
