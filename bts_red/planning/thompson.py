"""Thompson picks: the maximizers of posterior sample paths, a block at a time."""

import math

import torch
from torch import Tensor

from bts_red._device import chunk_rows
from bts_red._random import Stream
from bts_red.domains.domain import Domain
from bts_red.models.belief import Belief
from bts_red.planning.ledger import Ledger
from bts_red.sampling.fallback import NoPathsError
from bts_red.sampling.objective import Goal, ObjectivePaths, sample_objective_jointly

_FIRST_BLOCK = 32  # paths; R² and with it the cost of a pick are not known before
_LONGEST_SHORTLIST = 64
_JOINT_CANDIDATES = 2048


class Thompson:
    """Draws as many picks as the `ledger` is likely to have room for."""

    def __init__(
        self, belief: Belief, domain: Domain, goal: Goal, stream: Stream, ledger: Ledger
    ) -> None:
        self._belief, self._domain, self._goal = belief, domain, goal
        self._stream, self._ledger = stream, ledger
        self._most = math.ceil(ledger.room() / (ledger.n_min + ledger.setup_cost))
        self._last: tuple[int, int] | None = None  # a block's size, and the room before it

    @property
    def exhausted(self) -> bool:
        """Whether the last block spent nothing, as when all within reach is at `n_max`."""
        return self._last is not None and self._last[1] == self._ledger.room()

    def shortlist(self) -> Tensor:
        """Picks for the lookahead to choose from."""
        return self._pick(min(max(self._most, _FIRST_BLOCK), _LONGEST_SHORTLIST), None)

    def next_block(self) -> Tensor:
        """`b x d` picks, away from the conditions that can take no more replicates."""
        ledger, X = self._ledger, self._belief.X
        num = min(max(self._most, 1), _FIRST_BLOCK)
        if self._last is not None:
            size, room = self._last
            largest = max(chunk_rows(32 * (512 + X.shape[1] ** 2), X.device) // 2, _FIRST_BLOCK)
            num = min(math.ceil(1.2 * ledger.room() * size / (room - ledger.room())) + 1, largest)
        self._last = num, ledger.room()
        return self._pick(num, self._stream.put(ledger.full) if len(ledger.full) else None)

    def _pick(self, num: int, avoid: Tensor | None) -> Tensor:
        belief, domain, stream = self._belief, self._domain, self._stream
        try:
            paths = ObjectivePaths(belief, self._goal, num, stream)
        except NoPathsError:
            candidates = domain.sample(_JOINT_CANDIDATES, stream)
            values = sample_objective_jointly(belief, self._goal, candidates, num, stream)
            if avoid is not None:
                values = values.masked_fill(domain.matches(candidates, avoid), -torch.inf)
            return candidates[values.argmax(1)]
        return domain.maximize(paths, belief.X, stream, avoid)
