"""What goes into a study, and what comes out. It needs no torch."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bts_red.factors.space import Condition

Carry = tuple[Condition, int] | None


class Observation(NamedTuple):
    """One replicate, or a summary of `n` with their sample variance (NaN if unknown).

    A NaN mean stands for `n` failed runs. `id` is how the user knows the result.
    """

    condition: Condition
    mean: float
    var: float
    n: int
    round: int = 0
    block: str | None = None
    id: str = ""


Observations = Mapping[str, Sequence[Observation]]  # for each response


class Request(NamedTuple):
    """What is special about one round."""

    budget: int | None = None
    fixed: Mapping[str, Any] | None = None
    confirm: bool = False
    max_conditions: int | None = None


class Plan(NamedTuple):
    """The conditions and their counts. Each of the `blocks` also gets all `controls`."""

    conditions: list[Condition]
    counts: list[int]
    carry: Carry
    controls: Sequence[tuple[Condition, int]] = ()
    blocks: int = 1
