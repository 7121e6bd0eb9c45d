"""What goes into a study, and what comes out. It needs no torch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bts_red._words import show
from bts_red.factors.space import Condition
from bts_red.tables.wells import Place

Carry = tuple[Condition, int] | None


class Observation(NamedTuple):
    """One replicate, or a summary of `n` with their sample variance (NaN if unknown).

    A NaN mean stands for `n` failed runs. It is a `Bound` if the truth lies past it.
    `id` is how the user knows the result, and `trials` what a share of successes is out of.
    `block` lies within the round, and `crossed` names its block of each further kind.
    """

    condition: Condition
    mean: float
    var: float
    n: int
    round: int = 0
    block: str | None = None
    id: str = ""
    place: Place | None = None
    covariates: tuple[float, ...] = ()
    trials: int = 0
    crossed: tuple[str | None, ...] = ()


Observations = Mapping[str, Sequence[Observation]]  # for each response


BLANK_COVARIATE = "the covariate is blank, but every result needs one."


class Flaw(NamedTuple):
    of_trials: bool
    cause: str


def count_flaw(k: float, n: float | None, replicates: int) -> Flaw | None:
    """What keeps `k` from being the successes of one run of `n` trials."""
    if n is None or not n >= 1 or n % 1:
        got = "a blank" if n is None or math.isnan(n) else show(float(n))
        return Flaw(True, f"the number of trials must be a whole number from 1, got {got}.")
    if not 0 <= k <= n or k % 1 or replicates > 1:
        return Flaw(False, f"{k:g} is not one count from 0 to the {n:g} that it is out of.")
    return None


class Request(NamedTuple):
    """What is special about one round."""

    budget: float | None = None
    fixed: Mapping[str, Any] | None = None
    confirm: bool = False
    max_conditions: int | None = None
    barred: Sequence[Condition] = ()  # which must never be run


class Plan(NamedTuple):
    """The conditions and their counts. Each of the `blocks` also gets all `controls`."""

    conditions: list[Condition]
    counts: list[int]
    carry: Carry
    controls: Sequence[tuple[Condition, int]] = ()
    blocks: int = 1
    notes: Sequence[str] = ()
