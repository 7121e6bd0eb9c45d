"""The methods by name, and which runs make up the benchmark."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from benchmarks.regret import baselines, model_free, named, sequential
from benchmarks.regret.planner import Ours, Planner, Setting
from benchmarks.regret.spoiled import SPOILERS
from benchmarks.regret.tasks import TASKS, Task

SETUP_COST = 5
FIXED_N = (1, 5, 10, 20)


@dataclass(frozen=True)
class Method:
    """A planner, and the criteria by which its recommendation is scored, the main one first."""

    make: Callable[[Setting, Task], Planner]
    criteria: tuple[str, ...] = ("posterior",)
    setup_cost: int = 0
    uncertainty_start: bool = False


def _plain(planner: Callable[..., Planner], **options: object) -> Callable[..., Planner]:
    return lambda setting, task: planner(setting, **options)


def _ours(setting: Setting, task: Task, **options: Any) -> Planner:
    return (named.InCampaign if task.named else Ours)(setting, **options)


def _published(setting: Setting, task: Task, kappa: float, known: bool = False) -> Planner:
    return baselines.Published(setting, kappa, known, task.paper_n_min)


def _sequential_ts(setting: Setting, task: Task) -> Planner:
    return baselines.FixedReplicates(setting, setting.budget)


_PAPER, _BOTH = ("empirical", "posterior", "lcb"), ("posterior", "empirical")
KAPPAS = (0.1, 0.2, 0.3, 0.5, 1.0)
METHODS = {
    "ours": Method(_ours),
    "ours_1": Method(partial(_ours, n_max=1)),
    "ours_setup": Method(_ours, setup_cost=SETUP_COST),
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
    "qlognei_5": Method(_plain(baselines.NoisyExpectedImprovement, n=5)),
    "qlognei_5_full": Method(_plain(baselines.NoisyExpectedImprovement, n=5, full=True)),
    **{f"tpe_{n}": Method(_plain(model_free.TreeParzen, n=n), ("empirical",)) for n in (1, 5)},
    **{f"cmaes_{n}": Method(_plain(model_free.Evolution, n=n), ("mean",)) for n in (1, 5)},
    "ax_5": Method(_plain(named.AxDefault, n=5)),
    "random": Method(_plain(baselines.RandomSearch, n=5), _BOTH),
}
SOLVERS = {"pybads": sequential.bads, "astro_df": sequential.astro_df}
NAMES = [*METHODS, *SOLVERS]


class Run(NamedTuple):
    task: str
    method: str
    seed: int


_SEQUENTIAL = ("gp_ts", "gp_ucb", "het_gp_ucb")
_FIXED = tuple(f"ts_{n}" for n in FIXED_N)
_RISK_AWARE = ("ours", "paper_0.2", "paper_0.3", *_FIXED[1:], "rahbo", "random")
_SLOW = ("qlognei_5", "tpe_1", "tpe_5", *_SEQUENTIAL)
_MINOR = ("paper_0.2", "ts_10", "ts_20", "random", *(m for m in METHODS if m.endswith("_setup")))
_CHECKED_IN_FULL = ("synthetic", "rice_planting", "crossed_barrel", "svm_50")
_BY_KIND = {
    "messy": ("ours", "paper_0.3", "ts_1", "ts_5", "qlognei_5", "tpe_1", "tpe_5", "random"),
    "variant": ("paper_0.2", "paper_0.3", *_FIXED, "rahbo", *_SEQUENTIAL),
    "trap": ("ours",),
    "unspoiled": ("ours",),
    "long": ("paper_0.3", "known_0.3", *_FIXED),
    **dict.fromkeys(SPOILERS, ("ours", "ts_1", "qlognei_5")),
}
# The share of the seeds that each method gets on ranges, where runs take longer.
_ON_RANGES = {"ours": 1, "pybads": 1, "astro_df": 1, "ours_1": 0.5, "ax_5": 0.125}
_ON_RANGES |= dict.fromkeys(("ts_1", "paper_0.3", "cmaes_1", "cmaes_5", "random"), 0.25)
# On a clean table a few runs hold most of the regret, so ±10% takes several times the seeds.
_HEADLINE, _HEADLINE_SEEDS = ("ours", "paper_0.3", "ts_1", "qlognei_5"), 4
IN_THE_PAPER = ["lunar_lander", "robot_pushing"]
_NAMED = ("ours", "ours_1", "ax_5", "random")


def _seeds_for(name: str, method: str, seeds: int) -> int:
    """How many seeds a pair gets: none where it does not apply, and fewer where it is slow."""
    task, half = TASKS[name], max(seeds // 2, 1)
    if (task.omega < 1 and method not in _RISK_AWARE) or (task.named and method not in _NAMED):
        return 0
    if task.omega == 1 and method == "rahbo":
        return 0
    if name in IN_THE_PAPER and method in _FIXED[1:3]:
        return math.ceil(seeds / 4)
    if task.kind == "range":
        return math.ceil(seeds * _ON_RANGES.get(method, 0))
    if task.kind != "table":
        return (method in _BY_KIND[task.kind]) * (half if method in _SLOW or task.rounds else seeds)
    if method in (*SOLVERS, "ax_5", "cmaes_1", "cmaes_5"):
        return 0
    if method in _HEADLINE and task.omega == 1 and seeds > 2:
        return _HEADLINE_SEEDS * seeds
    if method.startswith("known") or METHODS[method].uncertainty_start:
        return seeds * (name == "synthetic")
    if method == "qlognei_5_full":
        return half * (name in _CHECKED_IN_FULL)
    minor = method in _MINOR and not name.startswith("synthetic")
    return half if minor or method in _SLOW else seeds


def runs(tasks: list[str], methods: list[str], seeds: int, first_seed: int = 0) -> Iterator[Run]:
    """The runs, seed by seed, so that a benchmark stopped early is still balanced."""
    for offset in range(_HEADLINE_SEEDS * seeds):
        for task in tasks:
            for method in methods:
                if offset < _seeds_for(task, method, seeds):
                    yield Run(task, method, first_seed + offset)
