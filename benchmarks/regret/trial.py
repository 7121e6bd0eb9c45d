"""One run: one method on one problem from one seed."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.regret.catalog import METHODS, TASKS, Run
from benchmarks.regret.planner import ROUNDS, Ours, Setting
from benchmarks.regret.problem import Finite
from bts_red import ReplicationAllocator, gen_initial_batch

INITIAL_CONDITIONS, INITIAL_REPLICATES = 10, 3


def run_trial(run: Run, data: Path, device: str = "cpu", rounds: int = ROUNDS) -> dict[str, Any]:
    """The simple regret after each round under each criterion, and what else the tables need."""
    task, method, started = TASKS[run.task], METHODS[run.method], time.perf_counter()
    problem, omega = task.make(data, run.seed), task.omega
    setting = Setting(
        problem, task.budget, omega, method.setup_cost, run.seed, torch.device(device)
    )
    rng = np.random.default_rng([run.seed, 2])

    def observe(X: Tensor, counts: list[int]) -> None:
        for x, n in zip(X, counts):
            setting.queries.append((x, setting.tensor(problem.sample(x.cpu().numpy(), n, rng))))

    start = _initial_design(setting, rng, method.uncertainty_start)
    observe(start, [INITIAL_REPLICATES] * INITIAL_CONDITIONS)
    criteria = [c for c in method.criteria if c != "lcb" or not task.costly]
    regret: dict[str, list[float]] = {criterion: [] for criterion in criteria}
    record: dict[str, Any] = {"regret": regret, "f_covered": [], "noise_covered": [], "picks": []}
    planner, batch = method.make(setting, task), None
    with torch.random.fork_rng(devices=[]):  # stock BoTorch draws from the global generator
        torch.manual_seed(run.seed)
        planner.learn()
        for _ in range(rounds):
            batch = planner.propose(batch)
            counts = batch.n.tolist()
            if sum(counts) + method.setup_cost * len(counts) > task.budget:
                raise RuntimeError(f"{run} spent more than its budget: {counts}.")
            if isinstance(problem, Finite):
                variance = setting.true_noise(batch.X)
                record["picks"] += zip(variance.tolist(), counts)
                if isinstance(planner, Ours):
                    covered = planner.belief.noise.upper_bound(batch.X, 1.0) >= variance
                    record["noise_covered"].append(covered.double().mean().item())
            observe(batch.X, counts)
            planner.learn()
            for criterion in criteria:
                x = planner.report(criterion)
                mean, noise = problem.truth(x.cpu().numpy())
                regret[criterion].append(problem.best(omega) - omega * mean + (1 - omega) * noise)
                if isinstance(planner, Ours) and criterion == "posterior":
                    estimate, spread = planner.belief.mean.moments(x[None])
                    record["f_covered"].append(bool((estimate - mean) ** 2 <= 1.96**2 * spread))
    picks = np.array(record.pop("picks")).reshape(-1, 2)
    if len(picks) and np.ptp(picks, axis=0).all():
        record["n_noise_correlation"] = float(np.corrcoef(picks.T)[0, 1])
    return record | {"conditions": len(planner.belief.X), "seconds": time.perf_counter() - started}


def _initial_design(setting: Setting, rng: np.random.Generator, uncertainty: bool) -> Tensor:
    """Random conditions, which like their results are the same for every method."""
    if uncertainty:
        allocator = ReplicationAllocator(INITIAL_CONDITIONS, n_min=1, n_max=1)
        options = {"method": "uncertainty", "seed": setting.seed, **setting.domain}
        return gen_initial_batch(allocator, **options).X
    if setting.problem.choices is None:
        return setting.tensor(rng.random((INITIAL_CONDITIONS, setting.problem.dim)))
    return setting.tensor(rng.choice(setting.problem.choices, INITIAL_CONDITIONS, replace=False))
