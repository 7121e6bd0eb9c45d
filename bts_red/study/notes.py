"""What a user should know about the data and about the answer, in sentences."""

import math
from collections.abc import Iterator

import numpy as np

from bts_red._modes import no_grad
from bts_red._words import counted, listed, rounded, show
from bts_red.models.draws import independent_means
from bts_red.models.likelihood.links import Exponential
from bts_red.study.adjustments import adjustment_notes
from bts_red.study.answers import Answer, block_shifts, wild_values
from bts_red.study.study import Study
from bts_red.tables.markers import side_of

LEADING = 0.9  # of the chance of being best, which the leaders share
LEVEL = 0.95  # of the intervals in sentences and plots
WIDEN = "widen the range with `amend`"
_FAMILIES = {"positive": "positive and skewed", "count": "a count", "proportion": "a proportion"}


def all_notes(answer: Answer, widen: str = WIDEN) -> list[str]:
    return [*answer.cautions(), *data_notes(answer.study, widen), *answer_notes(answer)]


def data_notes(study: Study, widen: str = WIDEN) -> list[str]:
    """What the model made of the data, if it did not take them as they stand."""
    if not set(study.responses) & set(study.targets.objectives):
        return list(study.remarks)
    with no_grad():
        return [
            *_wild(study),
            *study.remarks,
            *_censored(study),
            *_shifts(study),
            *adjustment_notes(study),
            *_recurring(study),
            *_families(study),
            *_failures(study),
            *range_notes(study, widen),
        ]


@no_grad()
def answer_notes(answer: Answer) -> list[str]:
    """How sure the answer is, and what another round could bring."""
    study, standing, notes = answer.study, answer.standing, []
    single, row = len(study.targets.objectives) == 1, standing.chosen[0]
    if not answer.tested:
        notes.append("No tested condition has the held values, so this one is a prediction.")
    elif single and standing.eligible.any():
        rivals = standing.leaders(LEADING)
        again = "a confirming round tests them again"
        places = [study.space.names.index(name) for name in study.options.per_round]
        if len({tuple(answer.conditions[row][j] for j in places) for row in rivals}) > 1:
            held = " and ".join(study.options.per_round)
            again = f"each {held} among them needs its own confirming round"
        shared = f"; {len(rivals)} share {LEADING:.0%} of that chance, and {again}"
        notes.append(
            f"The chance that this is the best tested condition is {standing.p_best[row]:.0%}"
            f"{shared if len(rivals) > 1 else ''}."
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
    return [*_nearness(answer), *notes, gain_note(answer)]


@no_grad()
def best_so_far(answer: Answer) -> list[str]:
    """The recommendation with its interval, or the front's size."""
    study, standing = answer.study, answer.standing
    if len(study.targets.objectives) > 1:
        conditions = [study.space.describe(answer.conditions[row]) for row in standing.chosen]
        return [f"Best so far, on the front: {listed(conditions, 5)}."]
    mean, sem = (values[0, standing.chosen[0]] for values in standing.estimates[:2])
    low, high = (rounded(end, sem) for end in standing.interval(standing.chosen, LEVEL)[:, 0, 0])
    estimate = f"{study.targets.describe(study.targets.main)} of {rounded(mean, sem)}"
    return [
        f"Best so far: {study.space.describe(answer.best)}, with a {estimate} "
        f"({LEVEL:.0%} interval {low} to {high}).",
        *_nearness(answer),
    ]


def _nearness(answer: Answer) -> Iterator[str]:
    study, standing = answer.study, answer.standing
    for name in filter(study.targets.aims.__contains__, study.responses):
        j, aim = study.responses.index(name), study.targets.aims[name]
        row = standing.chosen[np.abs(standing.estimates.mean[j, standing.chosen] - aim).argmin()]
        X, mean = standing.points(row[None]), standing.estimates.mean[j, row]
        gaps = independent_means(standing.beliefs, X, 4096)[:, 0, j].cpu().numpy() - aim
        reach = np.quantile(np.abs(gaps), LEVEL)
        reached = (1 - LEVEL) / 2 < (gaps > 0).mean() < (1 + LEVEL) / 2
        yield (
            f"The mean of {name} {'here' if len(standing.chosen) == 1 else 'at the nearest'} is "
            f"about {rounded(abs(mean - aim), digits=2)} {'above' if mean > aim else 'below'} the "
            f"target of {show(aim)}, and within {rounded(reach, digits=2)} of it with "
            f"probability {LEVEL:.0%}.{'' if reached else ' It does not reach the target.'}"
        )


def _censored(study: Study) -> Iterator[str]:
    for name in study.responses:
        for side, word in ((-1, "below"), (1, "above")):
            rows = [o for o in study.results(name) if side_of(o.mean) == side]
            if not rows:
                continue
            best = study.tested[study.standing().chosen[0]]
            own = {side_of(o.mean) for o in study.results(name) if o.condition == best}
            yield (
                f"{name} has {counted(len(rows), 'value')} known only to lie {word} a limit, "
                "and counted as such."
            ) + (
                " All of the best condition's are, so its estimate is a guess from its neighbours. "
                "To tell such conditions apart, measure on another scale."
            ) * (own == {side})


def gain_note(answer: Answer) -> str:
    gain, targets = answer.potential_gain(), answer.study.targets
    if math.isinf(gain):
        return "It is too early to say how much more could be gained, so another round is worth it."
    if len(targets.objectives) > 1:
        amount = f"the front is unlikely to gain more than {gain:.0%} of its extent"
    else:
        unit = "nearness to the target" if targets.aims else targets.main
        unit = unit if answer.standing.goal.omega == 1 else f"the score h of {targets.main}"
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
        if study.targets.out_of and name == study.targets.main:
            yield _dispersion(study, name)
            continue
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


def _dispersion(study: Study, name: str) -> str:
    belief, said = study.belief(name), f"Estimates of {name} are shares of {study.targets.out_of}."
    if not belief.run.chance:
        return said
    ratio = 1 + float(belief.noise.estimate(belief.X).median()) / belief.run.chance
    return f"{said} Replicates have about {ratio:.1f} times the variance that chance alone gives."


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
    names = [name for name in study.targets.objectives if name in study.responses]
    for name in [name for name in names if study.belief(name).failures.log_odds is not None][:1]:
        rows = study.observations[name]
        failed, runs = sum(o.n for o in rows if math.isnan(o.mean)), sum(o.n for o in rows)
        yield (
            f"{failed} of {counted(runs, 'run')} failed, more at some conditions than at others. "
            "The search spends little where they fail."
        )


def range_notes(study: Study, widen: str) -> Iterator[str]:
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
        if not factor.is_numeric or study.tested[best][j] is None:
            continue
        low, high, value = factor.axis.low, factor.axis.high, study.tested[best][j]
        limits = f"the range of {factor.name}, {show(float(low))} to {show(float(high))}"
        if beyond := [rival[j] for rival in rivals if not low <= factor.number(rival[j]) <= high]:
            yield (
                f"Results at {factor.name} = {show(beyond[0])} are better than any within "
                f"{limits}. To search there, {widen}."
            )
        elif factor.axis.size > 2 and value in (low, high) and not _is_on_target(study):
            yield (
                f"The best condition so far is on the edge of {limits}. If you can go beyond "
                f"{show(value)}, {widen}."
            )


def _is_on_target(study: Study) -> bool:
    standing, aim = study.standing(), study.targets.aims.get(study.targets.main, math.nan)
    low, high = standing.interval(standing.chosen, LEVEL)[:, 0, 0]
    return bool(low <= aim <= high)
