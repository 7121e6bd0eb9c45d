"""Advice to widen a factor's range."""

from collections.abc import Iterator

import numpy as np

from bts_red._words import show
from bts_red.study.answers import LEVEL, Answer
from bts_red.study.limit_notes import undecided_rivals


def range_notes(answer: Answer, widen: str) -> Iterator[str]:
    """A winner on the edge of a range, or better results beyond one.

    Only a condition that is known to meet the limits is a reason to widen a range.

    Args:
        answer: The recommendation. Factors that it holds get no advice.
        widen: How the user widens a range, as the end of a sentence.
    """
    study, standing, space = answer.study, answer.standing, answer.study.space
    if len(study.targets.objectives) > 1 or space.candidates is not None:
        return
    if answer.constant or answer.unjudged or not answer.tested:
        return
    merit, meets = standing.merit[0], standing.feasibility >= standing.goal.probability
    # If nothing within the ranges meets the limits, whatever meets them beyond is better.
    better = meets & ((merit > merit[standing.chosen[0]]) | (not answer.meets_limits))
    rivals = [answer.conditions[row] for row in np.argsort(-merit) if better[row]]
    rivals = [c for c in rivals if space.holding(c, answer.held) == space.settled(c)]
    undecided = [answer.conditions[row] for row in undecided_rivals(answer)]
    for j, (factor, value) in enumerate(zip(space.factors, answer.best)):
        if not factor.is_numeric or value is None or factor.name in answer.held:
            continue
        low, high = factor.axis.low, factor.axis.high
        extent = f"the range of {factor.name}, {show(float(low))} to {show(float(high))}"
        if beyond := [rival[j] for rival in rivals if not low <= factor.number(rival[j]) <= high]:
            yield (
                f"Results at {factor.name} = {show(beyond[0])} are better than any within "
                f"{extent}. To search there, {widen}."
            )
        elif (
            factor.axis.size > 2
            and value in (low, high)
            and answer.meets_limits
            and all(rival[j] == value for rival in undecided)
            and not _is_on_target(answer)
        ):
            yield (
                f"The best condition so far{answer.scope} is on the edge of {extent}. If you can "
                f"go beyond {show(value)}, {widen}."
            )


def _is_on_target(answer: Answer) -> bool:
    targets, standing = answer.study.targets, answer.standing
    if targets.main not in targets.aims:
        return False
    low, high = standing.interval(standing.chosen, LEVEL)[:, 0, 0]
    return bool(low <= targets.aims[targets.main] <= high)
