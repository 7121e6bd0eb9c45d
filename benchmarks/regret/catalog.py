"""The problems and the methods by name, and which runs make up the benchmark."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.regret import baselines, datasets, simulators
from benchmarks.regret.planner import Ours, Planner, Setting
from benchmarks.regret.problem import Problem, Simulator

SETUP_COST = 5
FIXED_N = (1, 5, 10, 20)


@dataclass(frozen=True)
class Task:
    """A problem, made from the data folder and a seed, with its budget and its ω."""

    make: Callable[[Path, int], Problem]
    budget: int = 50
    omega: float = 1.0
    costly: bool = False
    needs_data: bool = True
    paper_n_min: int = 2


def _table(name: str, budget: int) -> Task:
    return Task(lambda data, seed: datasets.table(data, name), budget)


def _plant(weights: tuple[float, float], omega: float) -> Task:
    return Task(
        lambda data, seed: datasets.sugarcane_surface(data, weights), 50, omega, paper_n_min=5
    )


def _simulator(*arguments: object) -> Task:
    return Task(lambda data, seed: Simulator(*arguments), costly=True, needs_data=False)  # type: ignore[arg-type]


TASKS = {
    "synthetic": Task(lambda data, seed: datasets.synthetic(seed), needs_data=False),
    "rice_planting": _table("rice_planting", 30),
    "sugarcane_nk": _table("sugarcane_nk", 30),
    "sugar_gp": _plant((1.0, 0.0), 1.0),
    "sugar_cane_gp": _plant((0.8, 0.2), 1.0),
    **{f"svm_{b}": Task(lambda data, seed: datasets.svm(data), b) for b in (30, 50, 100)},
    "crossed_barrel": _table("crossed_barrel", 30),
    "ato": _table("ato", 50),
    "mlp_vehicle": _table("mlp_vehicle", 50),
    "lunar_lander": _simulator(simulators.lunar_lander, 12, simulators.LANDER_REFERENCE),
    "robot_pushing": _simulator(simulators.robot_pushing, 14, simulators.PUSH_REFERENCE),
    "synthetic_mv": Task(lambda data, seed: datasets.synthetic(seed), 50, 0.3, needs_data=False),
    "sugar_gp_mv": _plant((1.0, 0.0), 0.5),
    "sugar_cane_gp_mv": _plant((0.8, 0.2), 0.8),
    **{f"svm_{b}_mv": Task(lambda data, seed: datasets.svm(data), b, 0.2) for b in (30, 50, 100)},
}


@dataclass(frozen=True)
class Method:
    """A planner, and the criteria by which its recommendation is scored, the main one first."""

    make: Callable[[Setting, Task], Planner]
    criteria: tuple[str, ...] = ("posterior",)
    setup_cost: int = 0
    uncertainty_start: bool = False


def _plain(planner: Callable[..., Planner], **options: object) -> Callable[..., Planner]:
    return lambda setting, task: planner(setting, **options)


def _published(setting: Setting, task: Task, kappa: float, known: bool = False) -> Planner:
    return baselines.Published(setting, kappa, known, task.paper_n_min)


def _sequential_ts(setting: Setting, task: Task) -> Planner:
    return baselines.FixedReplicates(setting, setting.budget)


_PAPER, _BOTH = ("empirical", "posterior", "lcb"), ("posterior", "empirical")
KAPPAS = (0.1, 0.2, 0.3, 0.5, 1.0)
METHODS = {
    "ours": Method(_plain(Ours)),
    "ours_setup": Method(_plain(Ours), setup_cost=SETUP_COST),
    **{f"paper_{k}": Method(partial(_published, kappa=k), _PAPER) for k in (0.2, 0.3)},
    **{f"known_{k}": Method(partial(_published, kappa=k, known=True), _PAPER) for k in KAPPAS},
    "paper_0.3_us": Method(partial(_published, kappa=0.3), _PAPER, uncertainty_start=True),
    **{f"ts_{n}": Method(_plain(baselines.FixedReplicates, n=n), (*_BOTH, "lcb")) for n in FIXED_N},
    **{
        f"ts_{n}_setup": Method(_plain(baselines.FixedReplicates, n=n), setup_cost=SETUP_COST)
        for n in FIXED_N
    },
    "gp_ts": Method(_sequential_ts, _BOTH),
    "gp_ucb": Method(_plain(baselines.SequentialUCB, heteroscedastic=False), _BOTH),
    "het_gp_ucb": Method(_plain(baselines.SequentialUCB, heteroscedastic=True), _BOTH),
    "rahbo": Method(_plain(baselines.SequentialUCB, heteroscedastic=True), _BOTH),
    **{f"qlognei_{n}": Method(_plain(baselines.NoisyExpectedImprovement, n=n)) for n in (2, 5)},
    "random": Method(_plain(baselines.RandomSearch, n=5), _BOTH),
}


class Run(NamedTuple):
    task: str
    method: str
    seed: int


_SEQUENTIAL = ("gp_ts", "gp_ucb", "het_gp_ucb")
_RISK_AWARE = ("ours", "paper_0.2", "paper_0.3", "ts_5", "ts_10", "ts_20", "rahbo", "random")
_MAIN = ("ours", "ours_setup", "paper_0.3", "ts_1", "ts_1_setup", "ts_5_setup", "qlognei_5")


def _seeds_for(task: str, method: str, seeds: int) -> int:
    """How many seeds a pair gets: none where it does not apply, and fewer where it is slow."""
    if method.startswith("known") or METHODS[method].uncertainty_start:
        return seeds if task == "synthetic" else 0
    if TASKS[task].omega < 1:
        return seeds if method in _RISK_AWARE else 0
    if method == "rahbo" or (TASKS[task].costly and method in (*_SEQUENTIAL, "qlognei_2")):
        return 0
    if TASKS[task].costly:
        return max(seeds // (3 if method in _MAIN else 6), 1)
    return max(seeds // (6 if method == "qlognei_2" else 3 if method in _SEQUENTIAL else 1), 1)


def runs(tasks: list[str], methods: list[str], seeds: int, first_seed: int = 0) -> Iterator[Run]:
    """The runs, seed by seed, so that a benchmark stopped early is still balanced."""
    for offset in range(seeds):
        for task in tasks:
            for method in methods:
                if offset < _seeds_for(task, method, seeds):
                    yield Run(task, method, first_seed + offset)
