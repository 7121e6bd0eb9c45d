"""The benchmark's tables, as Markdown."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.regret.catalog import FIXED_N, KAPPAS, METHODS, TASKS
from benchmarks.regret.scores import Scores, geometric_mean
from benchmarks.regret.simulators import LANDER_REFERENCE, PUSH_REFERENCE
from benchmarks.regret.spoiled import SPOILERS
from benchmarks.regret.tasks import SPOILED

_OF_KIND = {
    kind: [name for name, task in TASKS.items() if task.kind == kind and task.omega == 1]
    for kind in ("clean", "messy", *SPOILERS)
}
CLEAN = _OF_KIND["clean"]
RISK = [name for name, task in TASKS.items() if task.omega < 1 and task.kind == "clean"]
_GROUPS = {
    "all means": [name for names in _OF_KIND.values() for name in names],
    "clean": CLEAN,
    "messy": _OF_KIND["messy"],
    "spoiled": [name for how in SPOILERS for name in _OF_KIND[how]],
    "mean-variance": RISK,
}
_PLANT, _SVM = (
    [name for name in (*CLEAN, *RISK) if name.startswith(starts)]
    for starts in (("rice", "sugar"), "svm")
)
_SIMULATORS = {"lunar_lander": LANDER_REFERENCE, "robot_pushing": PUSH_REFERENCE}
_TOLERANCES = (0.05, 0.1, 0.2, 0.5)  # as shares of the sd of the true values
_PAPERS_WAY = [f"ts_{n}/empirical" for n in FIXED_N]

# The paper's comparisons: a method, the peers that it is said to beat or match, and the problems.
_CLAIMS = [
    ("known_0.3", _PAPERS_WAY, "synthetic", ["synthetic"]),
    ("paper_0.3", _PAPERS_WAY, "synthetic", ["synthetic"]),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "synthetic, ω = 0.3", ["synthetic_mv"]),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "plants", _PLANT),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "SVM", _SVM),
    ("paper_0.3", _PAPERS_WAY, "simulators", ["lunar_lander", "robot_pushing"]),
    ("paper_0.3", [f"{m}/empirical" for m in ("gp_ts", "gp_ucb", "het_gp_ucb")], "mean", CLEAN),
    ("paper_0.3", ["paper_0.2"], "all", [*CLEAN, *RISK]),
    ("known_0.3", [f"known_{k}" for k in KAPPAS if k != 0.3], "synthetic", ["synthetic"]),
    ("paper_0.3/lcb", [f"ts_{n}/lcb" for n in FIXED_N], "synthetic", ["synthetic"]),
    ("paper_0.3_us", ["paper_0.3"], "synthetic", ["synthetic"]),
    ("ts_5/empirical", ["ts_20/empirical"], "synthetic", ["synthetic"]),
    ("known_0.3", _PAPERS_WAY, "synthetic, 60 rounds", ["synthetic_long"]),
    ("paper_0.3", _PAPERS_WAY, "synthetic, 60 rounds", ["synthetic_long"]),
    ("paper_0.3", _PAPERS_WAY, "synthetic, ω = 0.3, 60 rounds", ["synthetic_mv_long"]),
    ("ts_5/empirical", ["ts_20/empirical"], "synthetic, 60 rounds", ["synthetic_long"]),
    ("qlognei_5", ["qlognei_5_full"], "a sample", CLEAN),
]


def write_tables(scores: Scores) -> str:
    tables = {
        "Ours over each method": _overall(scores),
        "Ours over the main peers, by problem": _by_problem(scores),
        "Our regret on spoiled data, over that on clean data": _spoiled(scores),
        "The simulators, in reward after the last round": _rewards(scores),
        "What we say of our own answer": _calibration(scores),
        "The paper's comparisons": _claims(scores),
    }
    return as_markdown(tables)


def as_markdown(tables: Mapping[str, Iterable[dict[str, Any]]]) -> str:
    return "\n".join(
        f"## {title}\n\n{frame.fillna('').to_markdown(index=False, disable_numparse=True)}\n"
        for title, rows in tables.items()
        if len(frame := pd.DataFrame(rows))
    )


def _ours_for(peer: str) -> str:
    return "ours_setup" if peer.endswith("_setup") else "ours"


def _overall(scores: Scores) -> Iterator[dict[str, Any]]:
    for method, entry in METHODS.items():
        if method.startswith(("ours", "known", "cmaes")) or method.endswith(("_us", "_full")):
            continue
        for criterion in entry.criteria[:2]:
            ratios = {
                label: scores.ratios(_ours_for(method), f"{method}/{criterion}", tasks)
                for label, tasks in _GROUPS.items()
            }
            if any(ratios.values()):
                worse = {
                    task: 0
                    for found in ratios.values()
                    for task, r in found.items()
                    if r.interval[0] > 1
                }
                cells = {
                    label: str(geometric_mean(found)) if found else ""
                    for label, found in ratios.items()
                }
                yield {
                    "method": method,
                    "report": criterion,
                    **cells,
                    "significantly worse on": ", ".join(worse),
                }


def _by_problem(scores: Scores) -> Iterator[dict[str, Any]]:
    peers = ("paper_0.3", "ts_1", "ts_5", "qlognei_5", "tpe_1", "tpe_5", "random")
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


def _spoiled(scores: Scores) -> Iterator[dict[str, Any]]:
    for how in SPOILERS:
        found = {
            task: r
            for task in SPOILED
            if (r := scores.ratio((f"{task}+{how}", "ours"), (task, "ours")))
        }
        if found:
            yield {
                "data": how,
                "all": str(geometric_mean(found)),
                **{task: f"{r.value:.2f}" for task, r in found.items()},
            }


def _rewards(scores: Scores) -> Iterator[dict[str, Any]]:
    for method in METHODS:
        last = {
            task: top - curves.iloc[:, -1]
            for task, top in _SIMULATORS.items()
            if len(curves := scores.curves(task, method))
        }
        if last:
            yield {
                "method": method,
                **{task: f"{v.mean():.3g} ± {v.sem():.2g}" for task, v in last.items()},
            }


def _calibration(scores: Scores) -> Iterator[dict[str, Any]]:
    rows = {}
    for task in scores.tasks:
        if (z := scores.entries(task, "ours", "z")).size:
            stops = _stops(scores, task)
            rows[task] = {
                "95% interval holds f": np.mean(np.abs(z) <= 1.96),
                "its width, in sds of f": np.median(width)
                if (width := scores.entries(task, "ours", "width")).size
                else np.nan,
                "leaders with 90% of p_best": scores.average(task, "ours", "leaders"),
                "they hold the best": scores.average(task, "ours", "best_among_leaders"),
                "runs that stop": len(stops) / len(z) / len(_TOLERANCES),
                "regret then within tolerance": np.mean(stops) if stops else np.nan,
                "wild values": scores.average(task, "ours", "wild"),
                "later runs that fail": scores.entries(task, "ours", "failed")[:, 1:].mean(),
                "conditions": scores.average(task, "ours", "conditions"),
                "n against σ², paper_0.3": scores.average(task, "paper_0.3", "n_noise_correlation"),
            }
    frame = pd.DataFrame(rows).T
    for task, row in (
        pd.concat([frame, frame.mean().to_frame("average").T]).iterrows() if rows else ()
    ):
        yield {"problem": task, **{label: f"{value:.3g}" for label, value in row.dropna().items()}}


def _stops(scores: Scores, task: str) -> list[bool]:
    """For each run and tolerance at which `run` would have stopped, whether it was right to."""
    curves, gains = scores.curves(task, "ours").to_numpy(), scores.entries(task, "ours", "gain")
    return [
        bool(regret[np.argmax(gain <= share * spread)] <= share * spread[0])
        for regret, gain, spread in zip(curves, gains, scores.entries(task, "ours", "spread"))
        for share in _TOLERANCES
        if (gain <= share * spread).any()
    ]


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
