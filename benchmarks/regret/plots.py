"""Regret by round, with a band of one standard error."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.regret.scores import Scores
from bts_red.report.figure import NotebookFigure

_SHOWN = {
    "ours": ("bts_red", "#d1402f"),
    "paper_0.3": ("BTS-RED as published", "#1f6fb2"),
    "ts_1": ("Thompson sampling, n = 1", "#3a9a5b"),
    "ts_5": ("Thompson sampling, n = 5", "#c9a227"),
    "qlognei_5": ("qLogNEI, n = 5", "#8562b8"),
    "pybads": ("PyBADS", "#1c1c1c"),
    "random": ("random search", "#8a8f98"),
}


def plot_regret(scores: Scores, tasks: list[str]) -> Figure:
    columns = min(len(tasks), 4)
    rows = math.ceil(len(tasks) / columns)
    figure = NotebookFigure(figsize=(max(3 * columns, 7), 2.5 * rows + 0.6), layout="constrained")
    lines = {}
    for place, task in enumerate(tasks):
        axes = figure.add_subplot(rows, columns, place + 1, title=task, xlabel="round")
        for method, (label, colour) in _SHOWN.items():
            if len(curves := scores.curves(task, method)):
                rounds, mean, error = curves.columns + 1, curves.mean(), curves.sem().fillna(0)
                (lines[label],) = axes.plot(rounds, mean, color=colour, lw=1.3 + (method == "ours"))
                axes.fill_between(
                    rounds, mean - error, mean + error, color=colour, alpha=0.15, lw=0
                )
        axes.set(ylim=0, ylabel="" if place % columns else "simple regret")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        lines.values(),
        lines,
        loc="outside lower center",
        ncols=4 if columns == 4 else 3,
        frameon=False,
    )
    return figure
