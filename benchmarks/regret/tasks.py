"""The problems by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.regret import datasets, simulators
from benchmarks.regret.problem import Finite, Problem, Simulator
from benchmarks.regret.spoiled import SPOILERS, CrashingPeak, FailingEdge, Spoiled


@dataclass(frozen=True)
class Task:
    """A problem, made from the data folder and a seed, with its budget and its ω."""

    make: Callable[[Path, int], Problem]
    budget: int = 50
    omega: float = 1.0
    costly: bool = False
    needs_data: bool = True
    paper_n_min: int = 2
    rounds: int | None = None  # if not the usual number
    kind: str = "clean"  # which tables it enters, and which methods run on it


def _table(name: str, budget: int, kind: str = "clean") -> Task:
    return Task(lambda data, seed: datasets.table(data, name), budget, kind=kind)


def _plant(weights: tuple[float, float], omega: float) -> Task:
    return Task(
        lambda data, seed: datasets.sugarcane_surface(data, weights), 50, omega, paper_n_min=5
    )


def _simulator(*arguments: object) -> Task:
    return Task(lambda data, seed: Simulator(*arguments), costly=True, needs_data=False)  # type: ignore[arg-type]


def _spoil(task: Task, how: str) -> Task:
    def make(data: Path, seed: int) -> Problem:
        clean = task.make(data, seed)
        assert isinstance(clean, Finite)
        return Spoiled(clean, how, seed)

    return replace(task, make=make, kind=how)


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
TASKS |= {
    "hpolib_parkinsons": _table("hpolib_parkinsons", 30, "messy"),
    **{
        name: _table(name, 30, "messy") for name in ("cetch", "potato", "lupin", "soybean", "maize")
    },
    "failing_edge": Task(lambda data, seed: FailingEdge(), 30, needs_data=False, kind="trap"),
    "crashing_peak": Task(lambda data, seed: CrashingPeak(), 30, needs_data=False, kind="trap"),
    **{
        f"{name}_30": replace(TASKS[name], budget=30, kind="unspoiled")
        for name in ("synthetic", "mlp_vehicle")
    },
}
TASKS |= {
    f"{name}_long": replace(TASKS[name], rounds=60, kind="long")
    for name in ("synthetic", "synthetic_mv")
}
SPOILED = ("synthetic_30", "rice_planting", "crossed_barrel", "mlp_vehicle_30")
TASKS |= {f"{name}+{how}": _spoil(TASKS[name], how) for how in SPOILERS for name in SPOILED}
