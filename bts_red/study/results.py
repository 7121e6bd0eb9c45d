"""What goes into a study, and what comes out. It needs no torch."""

from typing import NamedTuple

from bts_red.factors.space import Condition

Carry = tuple[Condition, int] | None


class Observation(NamedTuple):
    """One replicate, or a summary of `n` with their sample variance (NaN if unknown)."""

    condition: Condition
    mean: float
    var: float
    n: int
    round: int = 0


class Plan(NamedTuple):
    conditions: list[Condition]
    counts: list[int]
    carry: Carry


class Estimate(NamedTuple):
    condition: Condition
    mean: float
    sem: float
    noise_var: float
