"""Figures of a campaign. Users' names are drawn as they are, never as mathtext."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bts_red._checks import InputError
from bts_red.campaign.campaign import Campaign, study_of
from bts_red.factors.factor import Factor
from bts_red.report.figure import NotebookFigure
from bts_red.report.summaries import cross_validate, predict, progress, response_name
from bts_red.sampling.objective import Goal
from bts_red.study.study import Study

_BLUE, _RED, _GREY = "#1f6fb2", "#d1402f", "#8a8f98"
_STAR: dict[str, Any] = {"marker": "*", "s": 260, "color": _RED, "edgecolors": "white", "zorder": 5}
_GRID = 40


def plot_progress(campaign: Campaign) -> Figure:
    """Each round's results, and the estimate for the condition that was best after it."""
    history, (figure, axes) = progress(campaign), _figure()
    results = study_of(campaign).observations
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(results))
    rounds = np.array([result.round for result in results]) + jitter
    axes.scatter(
        rounds, [r.mean for r in results], 8, _GREY, alpha=0.5, label="results", rasterized=True
    )
    error, text = 1.96 * history["sem"], "recommendation, 95% interval"
    axes.errorbar(
        history["round"], history["mean"], error, fmt="o-", c=_BLUE, capsize=3, label=text
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="round", ylabel=_plain(response_name(campaign)))
    axes.legend()
    return figure


def plot_surface(campaign: Campaign, factors: Sequence[str] | None = None) -> Figure:
    """The mean and the noise across one or two factors, with the rest at the recommendation.

    Tested conditions are sized by their replicates. `factors` defaults to the two along which
    the mean changes most.
    """
    study = study_of(campaign)
    best, tested = study.recommend().condition, study.tested()
    columns = _choose_columns(study, best, factors)
    shown = [study.space.factors[j] for j in columns]
    grids = [_grid(factor) for factor in shown]
    mean, sem, sd = (
        v.reshape([len(g) for g in grids]) for v in _slice(study, best, columns, grids)
    )
    ticks = [[factor.number(value) for value in grid] for factor, grid in zip(shown, grids)]
    places = [[factor.number(c[j]) for c in tested] for factor, j in zip(shown, columns)]
    star = [factor.number(best[j]) for factor, j in zip(shown, columns)]
    data = study.model.data.to("cpu")
    sizes = 12 + 130 * (data.n / data.n.max()).numpy()
    figure, name = (
        NotebookFigure(figsize=(10, 4), layout="constrained"),
        _plain(response_name(campaign)),
    )
    panels = (
        (mean, data.mean, f"mean of {name}", "viridis"),
        (sd, data.var.sqrt(), "sd of one replicate", "cividis"),
    )
    for axes, (values, observed, title, colours) in zip(figure.subplots(1, 2), panels):
        if len(shown) == 2:
            mesh = axes.pcolormesh(
                *ticks, values.T, shading="nearest", cmap=colours, rasterized=True
            )
            figure.colorbar(mesh, ax=axes)
            axes.scatter(
                *places,
                sizes,
                facecolors="#ffffff55",
                edgecolors="black",
                linewidths=0.6,
                clip_on=False,
            )
            axes.scatter(*star, **_STAR, clip_on=False)
            _label(axes, "y", shown[1], ticks[1])
        else:
            axes.plot(
                ticks[0], values, "-" if shown[0].is_numeric else "_", color=_BLUE, markersize=30
            )
            if values is mean:
                axes.fill_between(ticks[0], mean - 1.96 * sem, mean + 1.96 * sem, alpha=0.2)
            axes.scatter(places[0], observed, sizes, _GREY, alpha=0.6)
            axes.axvline(star[0], color=_RED, linestyle=":")
        _label(axes, "x", shown[0], ticks[0])
        axes.set_title(title)
    return figure


def plot_tradeoff(campaign: Campaign) -> Figure:
    """The mean against the noise at tested conditions, marking the best for each range of ω."""
    study, (figure, axes) = study_of(campaign), _figure()
    tested = study.tested()
    mean, _, sd = predict(study, tested)
    allowed = study.encoding.allows(tested).cpu()
    barred = torch.where(allowed | ~allowed.any(), 0.0, -torch.inf)
    # ω weighs units against squared units, so the telling values can lie very near 0 or 1.
    odds = np.geomspace(1e-3, 1e3, 200) * (np.ptp(sd**2) or 1) / (np.ptp(mean) or 1)
    winners: dict[int, float] = {}
    for omega in [*(odds / (1 + odds)), 1.0]:
        score = Goal(omega, study.goal.maximize).score(torch.tensor(mean), torch.tensor(sd**2))
        winners.setdefault(int((score + barred).argmax()), omega if winners else 0.0)
    rows = list(winners)
    axes.scatter(sd, mean, 20, _GREY, alpha=0.7, label="tested conditions")
    axes.plot(sd[rows], mean[rows], color=_BLUE, zorder=2)
    for row, marker in zip(rows[:: -(1 + len(rows) // 8)], "osD^v<>P"):
        omega = winners[row]
        text = f"{omega:.2g}" if omega < 0.9 else f"{1 - float(f'{1 - omega:.2g}'):.12g}"
        axes.scatter(sd[row], mean[row], 45, marker=marker, zorder=3, label=f"best from ω = {text}")
    best = study.recommend()
    axes.scatter(best.noise_var**0.5, best.mean, **_STAR, label="recommended")
    axes.set(xlabel="sd of one replicate", ylabel=f"mean of {_plain(response_name(campaign))}")
    figure.legend(loc="outside right upper")
    return figure


def plot_cross_validation(campaign: Campaign) -> Figure:
    """Each condition's observed mean against its prediction from the other conditions."""
    check, (figure, axes) = cross_validate(study_of(campaign)), _figure()
    axes.errorbar(
        check.observed,
        check.predicted,
        1.96 * check.sd,
        fmt="o",
        ms=4,
        color=_BLUE,
        ecolor="#c5d8ea",
    )
    axes.axline((check.observed.mean(),) * 2, slope=1, color=_GREY, linestyle="--")
    summary = (
        f"explains {max(check.explained, 0):.0%} of the variance; "
        f"{check.covered:.0%} inside their 95% intervals"
    )
    axes.set(xlabel="observed mean", ylabel="predicted without it")
    axes.set_title("\n".join(filter(None, [check.warning, summary])), fontsize=10)
    return figure


def _figure() -> tuple[Figure, Axes]:
    figure = NotebookFigure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _plain(text: Any) -> str:
    return str(text).replace("$", r"\$")


def _grid(factor: Factor) -> list[Any]:
    if factor.values is not None:
        return list(factor.values)
    axis = factor.axis
    spaced = np.geomspace if axis.log else np.linspace
    return list(spaced(axis.low, axis.high, _GRID if axis.size > 1 else 1))


def _slice(
    study: Study, base: tuple[Any, ...], columns: list[int], grids: list[list[Any]]
) -> tuple[np.ndarray, ...]:
    changes = (dict(zip(columns, values)) for values in product(*grids))
    return predict(
        study, [tuple(change.get(j, v) for j, v in enumerate(base)) for change in changes]
    )


def _choose_columns(
    study: Study, best: tuple[Any, ...], factors: Sequence[str] | None
) -> list[int]:
    names = study.space.names
    if factors is not None:
        factors = [factors] if isinstance(factors, str) else list(factors)
        if not (1 <= len(set(factors)) == len(factors) <= 2 and set(factors) <= set(names)):
            raise InputError(f"`factors` must be one or two of {names}, got {factors}.")
        return [names.index(name) for name in factors]
    effects = {
        j: np.ptp(_slice(study, best, [j], [_grid(factor)])[0])
        for j, factor in enumerate(study.space.factors)
        if factor.axis.size > 1
    }
    return sorted(sorted(effects, key=effects.__getitem__)[-2:]) or [0]


def _label(axes: Axes, side: str, factor: Factor, ticks: list[float]) -> None:
    settings: dict[str, Any] = {"label": _plain(factor.name)}
    if factor.axis.log:
        settings["scale"] = "log"
        if len(ticks) > 1:
            settings["lim"] = ticks[0] / 1.05, ticks[-1] * 1.05
    if not factor.is_numeric:
        settings |= {"ticks": ticks, "ticklabels": [_plain(v) for v in factor.values or ()]}
    axes.set(**{side + key: value for key, value in settings.items()})
