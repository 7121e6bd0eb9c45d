"""What a user should know about the data and about the answer, in sentences."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from bts_red._words import counted, listed, rounded, show
from bts_red.models.likelihood.links import Exponential
from bts_red.study.answers import Answer, block_shifts, wild_values
from bts_red.study.study import Study

WIDEN = "widen the range with `amend`"
_FAMILIES = {"positive": "positive and skewed", "count": "a count", "proportion": "a proportion"}


def all_notes(answer: Answer, widen: str = WIDEN) -> list[str]:
    return [*answer.cautions(), *data_notes(answer.study, widen), *answer_notes(answer)]


def data_notes(study: Study, widen: str = WIDEN) -> list[str]:
    """What the model made of the data, if it did not take them as they stand."""
    if not set(study.responses) & set(study.targets.objectives):
        return []
    with torch.no_grad():
        return [
            *_wild(study),
            *_shifts(study),
            *_recurring(study),
            *_families(study),
            *_failures(study),
            *_ranges(study, widen),
        ]


def answer_notes(answer: Answer) -> list[str]:
    """How sure the answer is, and what another round could bring."""
    study, standing, notes = answer.study, answer.standing, []
    single, row = len(study.targets.objectives) == 1, standing.chosen[0]
    if not answer.tested:
        notes.append("No tested condition has the held values, so this one is a prediction.")
    elif single and standing.eligible.any():
        chances = np.sort(standing.p_best)[::-1]
        rivals = min(int(np.searchsorted(chances.cumsum(), 0.9 * chances.sum())) + 1, len(chances))
        shared = f"; {rivals} share 90% of that chance, and a confirming round tests them again"
        notes.append(
            f"The chance that this is the best tested condition is {standing.p_best[row]:.0%}"
            f"{shared if rivals > 1 else ''}."
        )
    if single and standing.goal.limits and standing.eligible.any():
        notes.append(
            f"It meets the limits ({study.targets.describe_limits()}) with probability "
            f"{min(standing.feasibility[row], 0.999):.1%}."
        )
    for name, control, draws in answer.gains_over_controls():
        gain, sem = float(draws.mean()), float(draws.std())
        low, high = (rounded(end, sem) for end in np.quantile(draws, [0.025, 0.975]).tolist())
        notes.append(
            f"Against the control ({study.space.describe(control)}), {name} at "
            f"{'the recommendation' if single else 'the first row'} differs by "
            f"{'+' * (gain > 0)}{rounded(gain, sem)} (95% interval {low} to {high})."
        )
    return [*notes, _gain(answer)]


def _gain(answer: Answer) -> str:
    gain, targets = answer.potential_gain(), answer.study.targets
    if math.isinf(gain):
        return "It is too early to say how much more could be gained, so another round is worth it."
    if len(targets.objectives) > 1:
        amount = f"the front is unlikely to gain more than {gain:.0%} of its extent"
    else:
        unit = targets.main if answer.standing.goal.omega == 1 else f"the score h of {targets.main}"
        amount = f"no condition is likely to gain more than {rounded(gain)} in {unit} over this one"
    return f"By the model, {amount}. Another round is worth it only if that much matters."


def _wild(study: Study) -> Iterator[str]:
    rows = wild_values(study).iloc[:, -4:].to_numpy().tolist()
    if rows:
        items = [
            f"{at}, {name} = {show(value)} (expected about {rounded(e)})"
            for at, name, value, e in rows
        ]
        yield (
            f"Not trusted, as the other results contradict {'them' if len(rows) > 1 else 'it'}: "
            f"{counted(len(rows), 'wild value')}. {listed(items, 20)}. Check for a slip; a value "
            "that a rerun confirms counts in full."
        )


def _shifts(study: Study) -> Iterator[str]:
    for name, shifts in block_shifts(study).groupby("response", sort=False):
        belief = study.belief(name)
        noise = float(belief.variance(belief.X).median().sqrt())
        for rounds, rows in shifts.groupby(shifts["block"].isna()):
            if np.ptp(rows["shift"]) > max(noise / 2, 3 * rows["sem"].min()):
                kind = "round" if rounds else study.design.block
                ends = (rows.loc[pick] for pick in (rows["shift"].idxmin(), rows["shift"].idxmax()))
                low, high = (
                    f"{end['shift']:+.3g} ({kind} {end['round' if rounds else 'block']})"
                    for end in ends
                )
                yield (
                    f"{name} shifts with the {kind}, from {low} to {high}. Estimates allow for it."
                )


def _families(study: Study) -> Iterator[str]:
    for name in study.responses:
        family = study.belief(name).run.family
        if study.options.family_of(name) != "auto" or family.is_linear:
            continue
        if isinstance(link := family.link, Exponential) and not family.is_bounded:
            yield (
                f"{name} has a long tail {'above' if link.sign > 0 else 'below'} "
                f"{rounded(link.origin + link.sign * link.unit)}, which is modelled on a log "
                "scale. Estimates there are rough."
            )
        else:
            yield (
                f"{name} is modelled as {_FAMILIES[family.name]}, which the data suggest. "
                "Estimates are of its mean. Set `family` to choose for yourself."
            )


def _recurring(study: Study) -> Iterator[str]:
    for name in study.responses:
        belief = study.belief(name)
        if (risk := belief.risk(belief.X)) is not None and risk.max() >= 0.01:
            assert belief.run.recurring is not None
            ordinary = belief.run.mean(belief.latent.mean(belief.X)[risk.argmax()])
            depth = float(belief.run.recurring.depth(ordinary))
            usual = (
                round(float(ordinary) + depth, 2 - math.floor(math.log10(abs(depth) or 1))) + 0.0
            )
            yield (
                f"Accidents recur in {name}: at some conditions up to {float(risk.max()):.0%} of "
                f"runs give about {rounded(usual)}. "
                "They count in the mean and the sd there."
            )


def _failures(study: Study) -> Iterator[str]:
    rows = max(study.observations.values(), key=len)
    failed, runs = sum(o.n for o in rows if math.isnan(o.mean)), sum(o.n for o in rows)
    if study.beliefs.failures.log_odds is not None:
        yield (
            f"{failed} of {counted(runs, 'run')} failed, more at some conditions than at others. "
            "The search spends little where they fail."
        )


def _ranges(study: Study, widen: str) -> Iterator[str]:
    """A winner on the edge of a range, or better results beyond one."""
    standing, space = study.standing(), study.space
    if len(study.targets.objectives) > 1 or space.candidates is not None:
        return
    best, merit = standing.chosen[0], standing.merit[0]
    better = (merit > merit[best]) & (
        standing.feasibility >= standing.feasibility[best].clip(max=0.5)
    )
    rivals = [study.tested[row] for row in np.argsort(-merit) if better[row]]
    for j, factor in enumerate(space.factors):
        if not factor.is_numeric:
            continue
        low, high, value = factor.axis.low, factor.axis.high, study.tested[best][j]
        limits = f"the range of {factor.name}, {show(float(low))} to {show(float(high))}"
        if beyond := [rival[j] for rival in rivals if not low <= rival[j] <= high]:
            yield (
                f"Results at {factor.name} = {show(beyond[0])} are better than any within "
                f"{limits}. To search there, {widen}."
            )
        elif factor.axis.size > 2 and value in (low, high):
            yield (
                f"The best condition so far is on the edge of {limits}. If you can go beyond "
                f"{show(value)}, {widen}."
            )
