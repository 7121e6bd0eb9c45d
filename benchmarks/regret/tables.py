"""The benchmark's tables, as Markdown."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from benchmarks.regret.catalog import FIXED_N, KAPPAS, METHODS, TASKS
from benchmarks.regret.scores import Scores, geometric_mean

MEAN = [name for name, task in TASKS.items() if task.omega == 1]
RISK = [name for name, task in TASKS.items() if task.omega < 1]
_PLANT, _SVM = (
    [name for name in TASKS if name.startswith(starts)] for starts in (("rice", "sugar"), "svm")
)
_PAPERS_WAY = [f"ts_{n}/empirical" for n in FIXED_N]

# The paper's comparisons: a method, the peers that it is said to beat or match, and the problems.
_CLAIMS = [
    ("known_0.3", _PAPERS_WAY, "synthetic", ["synthetic"]),
    ("paper_0.3", _PAPERS_WAY, "synthetic", ["synthetic"]),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "synthetic, ω = 0.3", ["synthetic_mv"]),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "plants", _PLANT),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "SVM", _SVM),
    ("paper_0.3", _PAPERS_WAY, "simulators", ["lunar_lander", "robot_pushing"]),
    ("paper_0.3", [f"{m}/empirical" for m in ("gp_ts", "gp_ucb", "het_gp_ucb")], "mean", MEAN),
    ("paper_0.3", ["paper_0.2"], "all", list(TASKS)),
    ("known_0.3", [f"known_{k}" for k in KAPPAS if k != 0.3], "synthetic", ["synthetic"]),
    ("paper_0.3/lcb", [f"ts_{n}/lcb" for n in FIXED_N], "synthetic", ["synthetic"]),
    ("paper_0.3_us", ["paper_0.3"], "synthetic", ["synthetic"]),
    ("ts_5/empirical", ["ts_20/empirical"], "synthetic", ["synthetic"]),
]


def write_tables(scores: Scores) -> str:
    tables = {
        "Ours over each method": _overall(scores),
        "Ours over the main peers, by problem": _by_problem(scores),
        "Conditions tested, and calibration": _calibration(scores),
        "The paper's comparisons": _claims(scores),
    }
    return "\n".join(
        f"## {title}\n\n{frame.fillna('').to_markdown(index=False, disable_numparse=True)}\n"
        for title, rows in tables.items()
        if len(frame := pd.DataFrame(rows))
    )


def _ours_for(peer: str) -> str:
    return "ours_setup" if peer.endswith("_setup") else "ours"


def _overall(scores: Scores) -> Iterator[dict[str, Any]]:
    for method, entry in METHODS.items():
        if method.startswith(("ours", "known")) or entry.uncertainty_start:
            continue
        for criterion in entry.criteria[:2]:
            row, worse = {}, []
            for label, tasks in (("mean", MEAN), ("mean-variance", RISK)):
                if ratios := scores.ratios(_ours_for(method), f"{method}/{criterion}", tasks):
                    row[label] = str(geometric_mean(ratios))
                    worse += [task for task, ratio in ratios.items() if ratio.interval[0] > 1]
            if row:
                cells = {
                    "mean": "",
                    "mean-variance": "",
                    **row,
                    "significantly worse on": ", ".join(worse),
                }
                yield {"method": method, "report": criterion, **cells}


def _by_problem(scores: Scores) -> Iterator[dict[str, Any]]:
    peers = ("paper_0.3", "ts_1", "ts_5_setup", "qlognei_5")
    ratios = {peer: scores.ratios(_ours_for(peer), peer, scores.tasks) for peer in peers}
    for task in scores.tasks:
        if len(ours := scores.curves(task, "ours")):
            cells = {peer: str(ratios[peer].get(task, "")) for peer in peers}
            yield {
                "problem": task,
                "seeds": len(ours),
                "our regret": f"{ours.mean().mean():.3g}",
                **cells,
            }


def _calibration(scores: Scores) -> Iterator[dict[str, Any]]:
    columns = {
        "conditions, ours": ("ours", "conditions", ".0f"),
        "conditions, ts_1": ("ts_1", "conditions", ".0f"),
        "95% interval holds f": ("ours", "f_covered", ".0%"),
        "U covers σ²": ("ours", "noise_covered", ".0%"),
        "correlation of n and σ², paper_0.3": ("paper_0.3", "n_noise_correlation", ".2f"),
    }
    frame = pd.DataFrame(
        {
            label: {task: scores.average(task, *spec[:2]) for task in scores.tasks}
            for label, spec in columns.items()
        }
    )
    frame.loc["average"] = frame.iloc[:, 2:].mean()  # ts_1 has counts for some problems only
    for task, row in frame.iterrows():
        yield {
            "problem": task,
            **{label: format(value, columns[label][2]) for label, value in row.dropna().items()},
        }


def _claims(scores: Scores) -> Iterator[dict[str, Any]]:
    for name, peers, label, tasks in _CLAIMS:
        for peer in peers:
            if ratios := scores.ratios(name, peer, tasks):
                yield {
                    "problems": label,
                    "method": name,
                    "over": peer,
                    "all rounds": str(geometric_mean(ratios)),
                    "last round": str(geometric_mean(scores.ratios(name, peer, tasks, last=True))),
                }
