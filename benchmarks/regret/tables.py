"""The benchmark's tables, as Markdown."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.regret.catalog import FIXED_N, IN_THE_PAPER, KAPPAS, METHODS, NAMES, TASKS
from benchmarks.regret.scores import Scores, geometric_mean
from benchmarks.regret.spoiled import SPOILERS
from benchmarks.regret.tasks import SPOILED

_OF_KIND = {
    kind: [name for name, task in TASKS.items() if task.kind == kind and task.omega == 1]
    for kind in ("range", "table", "variant", "messy", *SPOILERS)
}
_RISK = [name for name, task in TASKS.items() if task.omega < 1 and task.kind == "table"]
_GROUPS = {
    "ranges": _OF_KIND["range"],
    "clean tables": _OF_KIND["table"],
    "messy": _OF_KIND["messy"],
    "spoiled": [name for how in SPOILERS for name in _OF_KIND[how]],
    "mean-variance": _RISK,
}
_PAPERS = [name for name, task in TASKS.items() if task.kind in ("table", "variant")]
_MEANS = [name for name in _PAPERS if TASKS[name].omega == 1]
_PLANT, _SVM = (
    [name for name in _PAPERS if name.startswith(starts)] for starts in (("rice", "sugar"), "svm")
)
_TOLERANCES = (0.05, 0.1, 0.2, 0.5)  # as shares of the sd of the true values
_PAPERS_WAY = [f"ts_{n}/empirical" for n in FIXED_N]

# The paper's comparisons: a method, the peers that it is said to beat or match, and the problems.
_CLAIMS = [
    ("known_0.3", _PAPERS_WAY, "synthetic", ["synthetic"]),
    ("paper_0.3", _PAPERS_WAY, "synthetic", ["synthetic"]),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "synthetic, ω = 0.3", ["synthetic_mv"]),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "plants", _PLANT),
    ("paper_0.3", [*_PAPERS_WAY, "rahbo/empirical"], "SVM", _SVM),
    ("paper_0.3", _PAPERS_WAY, "simulators", IN_THE_PAPER),
    ("paper_0.3", [f"{m}/empirical" for m in ("gp_ts", "gp_ucb", "het_gp_ucb")], "mean", _MEANS),
    ("paper_0.3", ["paper_0.2"], "all", _PAPERS),
    ("known_0.3", [f"known_{k}" for k in KAPPAS if k != 0.3], "synthetic", ["synthetic"]),
    ("paper_0.3/lcb", [f"ts_{n}/lcb" for n in FIXED_N], "synthetic", ["synthetic"]),
    ("paper_0.3_us", ["paper_0.3"], "synthetic", ["synthetic"]),
    ("ts_5/empirical", ["ts_20/empirical"], "synthetic", ["synthetic"]),
    ("known_0.3", _PAPERS_WAY, "synthetic, 60 rounds", ["synthetic_long"]),
    ("paper_0.3", _PAPERS_WAY, "synthetic, 60 rounds", ["synthetic_long"]),
    ("paper_0.3", _PAPERS_WAY, "synthetic, ω = 0.3, 60 rounds", ["synthetic_mv_long"]),
    ("ts_5/empirical", ["ts_20/empirical"], "synthetic, 60 rounds", ["synthetic_long"]),
    ("qlognei_5", ["qlognei_5_full"], "a sample", _MEANS),
]


def write_tables(scores: Scores) -> str:
    tables = {
        "Ours over each method, over all rounds": _overall(scores, last=False),
        "Ours over each method, after the last round": _overall(scores, last=True),
        "Ours over the main peers, by problem": _by_problem(scores),
        "Our regret on spoiled data, over that on clean data": _spoiled(scores),
        "Regret on ranges after the last round": _on_ranges(scores),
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


def _overall(scores: Scores, last: bool) -> Iterator[dict[str, Any]]:
    for method in NAMES:
        if (
            method in ("ours", "ours_setup")
            or method.endswith(("_us", "_full"))
            or "known" in method
        ):
            continue
        for criterion in METHODS[method].criteria[:2] if method in METHODS else ["its own"]:
            ratios = {
                label: scores.ratios(_ours_for(method), f"{method}/{criterion}", tasks, last)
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
    peers = (
        "paper_0.3",
        "ts_1",
        "ts_5",
        "qlognei_5",
        "tpe_1",
        "tpe_5",
        "pybads",
        "astro_df",
        "ax_5",
        "ours_1",
    )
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


def _on_ranges(scores: Scores) -> Iterator[dict[str, Any]]:
    for task in _OF_KIND["range"]:
        last = {m: curves.iloc[:, -1] for m in NAMES if len(curves := scores.curves(task, m))}
        if last:
            yield {
                "problem": task,
                **{m: f"{v.mean():.3g} ± {v.sem():.2g}" for m, v in last.items()},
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
