"""Sentences on the categories, candidates or other listed conditions that were never run."""

from collections.abc import Iterator
from itertools import compress

import torch
from torch import Tensor

from bts_red._modes import no_grad
from bts_red._random import Stream
from bts_red._words import percent
from bts_red.assessment.untested import chance_of_better
from bts_red.domains.choices import Choices
from bts_red.factors.space import Condition
from bts_red.study.answers import Answer

# A larger grid of numbers is in effect a continuous range. Some untested point of it is nearly
# always a little better, and the potential gain says what matters: by how much.
_SMALL_GRID = 200
_SAMPLE = 2048  # This many conditions stand for a space that is too large to list.


@no_grad()
def untested_notes(answer: Answer) -> list[str]:
    """How many of the options of an `answer` are untested, and the chance that one is better."""
    study, domain = answer.study, answer.domain()
    tried = list({o.condition: 0 for rows in study.observations.values() for o in rows})
    free = [f for f in study.space.factors if f.name not in answer.held and f.axis.size > 1]
    has_candidates = study.space.candidates is not None
    if not isinstance(domain, Choices) or not (
        has_candidates or len(domain.X) <= _SMALL_GRID or not any(f.is_numeric for f in free)
    ):
        return list(_untested_categories(answer, tried))
    X = domain.X[~domain.matches(domain.X, study.encoding.encode(tried))]
    if len(domain.X) == 1 or not len(X):
        return []
    if has_candidates:
        options = "candidates"
    elif len(free) == 1:
        options = f"{'values' if free[0].is_numeric else 'categories'} of {free[0].name}"
    else:
        options = "possible conditions"
    return [_sentence(answer, len(X), f"{len(domain.X):,} {options}", X, answer.scope)]


def _untested_categories(answer: Answer, tried: list[Condition]) -> Iterator[str]:
    """Each untested category is judged at the recommended settings, and at a sample of others."""
    study, space, encoding = answer.study, answer.study.space, answer.study.encoding
    sample: list[Condition] = []
    for j, factor in enumerate(space.factors):
        if factor.is_numeric or factor.name in answer.held:
            continue
        offered, seen = (factor.values or ())[: int(factor.axis.size)], {c[j] for c in tried}
        if not (unseen := [value for value in offered if value not in seen]):
            continue
        stream = Stream(study.options.seed, 0, encoding.device)
        sample = sample or encoding.decode(answer.domain().sample(_SAMPLE, stream))
        # A conditional factor may not apply at the recommendation, so a second base is taken.
        bases = [answer.best, *[c for c in sample if c[j] is not None][:1]]
        swapped = [space.settled((*c[:j], v, *c[j + 1 :])) for c in bases for v in unseen]
        options = [
            c for c in swapped + sample if not (c[j] is None or c[j] in seen or space.lacking(c))
        ]
        if options and (options := list(compress(options, encoding.allows(options, answer.held)))):
            count = len({c[j] for c in options})
            total = f"{len(offered):,} categories of {factor.name}"
            yield _sentence(answer, count, total, encoding.encode(options))


def _sentence(answer: Answer, count: int, total: str, X: Tensor, scope: str = "") -> str:
    """The note on one set of untested options.

    Args:
        answer: The recommendation that they might beat.
        count: How many are untested.
        total: All the options, in words.
        X: The conditions that stand for the untested ones.
        scope: The held values, in words, if the count is about those only.
    """
    standing = answer.standing
    said = f"{count:,} of the {total} {'is' if count == 1 else 'are'} untested{scope}."
    # A recommendation that is a prediction is itself among the untested conditions.
    X = X[torch.cdist(X.double(), standing.points(standing.chosen).double(), p=1).amin(1) > 1e-9]
    # With no variation, one tested condition or an unmeasured limit, the model has no basis.
    if answer.constant or answer.unjudged or len(answer.study.tested) < 2 or not len(X):
        return said
    if not standing.eligible.any():
        event = "meets the limits"
    else:
        event = "meets the limits and " * bool(standing.goal.limits)
        several = standing.goal.num_objectives > 1
        event += "would add to the front" if several else "is better than the recommendation"
    chance = percent(chance_of_better(standing, X, answer.study.options.seed))
    return f"{said} The chance that {'it' if count == 1 else 'one of them'} {event} is {chance}."
