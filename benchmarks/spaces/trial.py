"""One run of one method."""

import time
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.regret.catalog import Run
from benchmarks.spaces.methods import METHODS, SPEND
from benchmarks.spaces.problems import PROBLEMS, rule_slack


def run_trial(run: Run, data: Path, device: str, rounds: int) -> dict[str, Any]:
    problem, started = PROBLEMS[run.task](np.random.default_rng(run.seed)), time.perf_counter()
    played = METHODS[run.method](problem, run.seed, np.random.default_rng([run.seed, 5]))
    regret, outside, spent = [], 0, 0.0
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(run.seed)
        for number, (runs, best) in enumerate(islice(played, rounds), 1):
            regret.append(problem.regret(best))
            if run.task == "rule":
                outside += int((rule_slack(runs[list(problem.factors)].to_numpy()) < -1e-9).sum())
            if (
                run.task == "costs"
                and (spent := spent + (10 ** runs["a"]).sum()) > number * SPEND + 1e-6
            ):
                raise RuntimeError(f"{run} spent {spent:g} in {number} rounds.")
    seconds = time.perf_counter() - started
    return {"regret": {"its own": regret}, "outside": outside, "seconds": seconds}
