"""One run with one part taken out: a whole search, or a few data sets of a calibration kind."""

import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from botorch.exceptions import OptimizationWarning

from benchmarks.ablation.parts import COMMON, PARTS, SEARCH
from benchmarks.calibration.kinds import KINDS
from benchmarks.calibration.trial import verdict
from benchmarks.regret import trial as search
from benchmarks.regret.catalog import Run
from benchmarks.regret.tasks import TASKS

WHOLE = "whole"  # the method of the runs from which nothing is taken out
_DATA_SETS = 8  # for each seed of a kind, which then has as many answers as a search has rounds


def problems_of(part: str, has_data: bool) -> tuple[list[str], list[str]]:
    """The problems that a `part` is for, and the others, as far as they can be run."""

    def usable(name: str) -> bool:
        return part not in SEARCH if name in KINDS else has_data or not TASKS[name].needs_data

    own = PARTS[part].problems
    return [*filter(usable, own)], [name for name in COMMON if name not in own and usable(name)]


def runs(parts: list[str], seeds: range, has_data: bool) -> Iterator[Run]:
    """The runs, seed by seed, so that a benchmark that is stopped early is still balanced."""
    pairs = [(name, p) for p in parts for names in problems_of(p, has_data) for name in names]
    pairs = [*dict.fromkeys((name, WHOLE) for name, _ in pairs), *pairs]
    return (Run(name, method, seed) for seed in seeds for name, method in pairs)


def run_trial(run: Run, data: Path, device: str, rounds: int) -> dict[str, Any]:
    """The regret of each answer, whether its 95% interval `holds` the truth, and the CPU time."""
    started = time.process_time()
    without = nullcontext() if run.method == WHOLE else PARTS[run.method].taken_out()
    with without, warnings.catch_warnings(action="ignore", category=OptimizationWarning):
        if run.task in KINDS:
            verdicts = [verdict(run.task, _DATA_SETS * run.seed + k) for k in range(_DATA_SETS)]
            regret, holds = ([float(v[key]) for v in verdicts] for key in ("regret", "holds"))
        else:
            record = search.run_trial(run._replace(method="ours"), data, device, rounds)
            regret, holds = record["regret"]["posterior"], (np.abs(record["z"]) <= 1.96).tolist()
    seconds = time.process_time() - started
    return {"regret": {"posterior": regret}, "holds": holds, "seconds": seconds}
