"""A mixed space in which only a few of some inputs may be other than zero."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from bts_red._random import Stream
from bts_red.domains.axes import decode
from bts_red.domains.constraints import Constraints
from bts_red.domains.domain import Domain
from bts_red.domains.mixed import Mixed
from bts_red.factors.axis import Axis
from bts_red.sampling.objective import Searched

_FACES = 10  # searched for one block of paths
_TRIES = 300

Zeros = frozenset[int]


class Sparse(Domain):
    """A union of faces, on each of which some inputs are held at zero.

    There can be too many to search. Those that are searched are the ones nearest to the paths'
    maxima without the rule, the best tested one, and then some at random.
    """

    dtype, resolution = Mixed.dtype, Mixed.resolution

    def __init__(
        self, axes: Sequence[Axis], constraints: Constraints, device: torch.device
    ) -> None:
        self._axes, self._constraints, self._device = axes, constraints, device
        self._relaxed = Mixed(axes, replace(constraints, sparse=()), device)
        self._faces: dict[Zeros, Mixed | None] = {}
        self.bounds = self._relaxed.bounds

    def sample(self, n: int, stream: Stream) -> Tensor:
        faces = self._choose([], min(n, 4 * _FACES), stream)
        X = torch.cat([face.sample(-(-n // len(faces)), stream) for face in faces])
        return X[stream.put(stream.host.permutation(len(X))[:n])]

    def contains(self, X: Tensor) -> Tensor:
        counts = replace(Constraints.parse(len(self._axes)), sparse=self._constraints.sparse)
        return self._relaxed.contains(X) & counts.hold(decode(self._axes, X))

    def maximize(
        self, paths: Searched, tested: Tensor, stream: Stream, avoid: Tensor | None = None
    ) -> Tensor:
        leader = tested[paths.values(tested).mean(0).argmax()[None]]
        tops = torch.cat([leader, self._relaxed.maximize(paths, tested, stream)])
        first, *others = self._nearest_zeros(tops)
        nearest = [first, *(zeros for zeros, _ in Counter(others).most_common(_FACES - 3))]
        faces = self._choose(nearest, _FACES, stream)
        found = [face.maximize(paths, tested, stream, avoid) for face in faces]
        return self.best_of(paths, torch.stack(found, 1), avoid)

    def near(self, centres: Tensor, moves: Tensor, stream: Stream) -> Tensor:
        """Steps stay on the face of their centre."""
        faces = [self._face(zeros) for zeros in self._nearest_zeros(centres)]
        pairs = ((centres[i : i + 1], moves[i : i + 1]) for i in range(len(faces)))
        return torch.cat(
            [
                centre.expand_as(own) if face is None else face.near(centre, own, stream)
                for face, (centre, own) in zip(faces, pairs)
            ]
        )

    def _nearest_zeros(self, X: Tensor) -> list[Zeros]:
        values = decode(self._axes, X).cpu().numpy() / [axis.high or 1.0 for axis in self._axes]
        return list(map(self._zeros, values))

    def _zeros(self, importance: np.ndarray) -> Zeros:
        """The least important inputs of each group, past the number that it may keep."""
        importance, zeros = importance.copy(), set[int]()
        for j, value in self._constraints.fixed.items():
            importance[j] = np.inf if value else -np.inf
        for columns, most in self._constraints.sparse:
            zeros |= set(sorted(set(columns) - zeros, key=lambda j: (-importance[j], j))[most:])
        return frozenset(zeros)

    def _choose(self, first: list[Zeros], count: int, stream: Stream) -> list[Mixed]:
        """Up to `count` feasible faces: those that are given, and then random ones."""
        chosen: dict[Zeros, Mixed] = {}
        for zeros in (*first, *map(self._zeros, stream.host.random((_TRIES, len(self._axes))))):
            if len(chosen) < count and (face := self._face(zeros)) is not None:
                chosen[zeros] = face
        if not chosen:
            raise self._constraints.infeasible("a large random sample of the ingredients")
        return list(chosen.values())

    def _face(self, zeros: Zeros) -> Mixed | None:
        fixed = self._constraints.fixed
        if zeros not in self._faces and not any(fixed.get(j) for j in zeros):
            held = replace(self._constraints, sparse=(), fixed=fixed | dict.fromkeys(zeros, 0.0))
            try:
                self._faces[zeros] = face = Mixed(self._axes, held, self._device)
                face.sample(1, Stream(0, 0, self._device))
            except InfeasibilityError:
                self._faces[zeros] = None
        return self._faces.get(zeros)
