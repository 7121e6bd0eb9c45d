"""The problems by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.regret import datasets, functions, simulators
from benchmarks.regret.problem import Finite, Problem, Simulator
from benchmarks.regret.simopt import simopt_problem
from benchmarks.regret.spoiled import SPOILERS, CrashingPeak, FailingEdge, Spoiled


@dataclass(frozen=True)
class Task:
    """A problem, made from the data folder and a seed, with its budget and its ω."""

    make: Callable[[Path, int], Problem]
    budget: int = 50
    omega: float = 1.0
    named: bool = False  # with mixed factors, which only some methods take
    needs_data: bool = True
    paper_n_min: int = 2
    rounds: int | None = None  # if not the usual number
    kind: str = "table"  # which tables it enters, and which methods run on it


def _table(name: str, budget: int, kind: str = "table") -> Task:
    return Task(lambda data, seed: datasets.table(data, name), budget, kind=kind)


def _plant(weights: tuple[float, float], omega: float) -> Task:
    return Task(
        lambda data, seed: datasets.sugarcane_surface(data, weights), 50, omega, paper_n_min=5
    )


def _range(make: Callable[[int], Problem], named: bool = False, kind: str = "range") -> Task:
    return Task(lambda data, seed: make(seed), named=named, needs_data=False, kind=kind)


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
    "svm_50": Task(lambda data, seed: datasets.svm(data)),
    "crossed_barrel": _table("crossed_barrel", 30),
    "ato": _table("ato", 50),
    "mlp_vehicle": _table("mlp_vehicle", 50),
    "ambulance": _range(lambda seed: simopt_problem("AMBULANCE-1")),
    "styblinski_tang": _range(functions.styblinski_tang),
    "assay": _range(functions.Assay, named=True),
    "borehole": _range(lambda seed: functions.borehole()),
    "dynamnews": _range(lambda seed: simopt_problem("DYNAMNEWS-1")),
    "lunar_lander": _range(
        lambda seed: Simulator(simulators.lunar_lander, 12, simulators.LANDER_REFERENCE)
    ),
    "san": _range(lambda seed: simopt_problem("SAN-1")),
    "robot_pushing": _range(
        lambda seed: Simulator(simulators.robot_pushing, 14, simulators.PUSH_REFERENCE)
    ),
    "hidden_hartmann": _range(functions.hidden_hartmann),
    "synthetic_mv": Task(lambda data, seed: datasets.synthetic(seed), 50, 0.3, needs_data=False),
    "sugar_gp_mv": _plant((1.0, 0.0), 0.5),
    "svm_50_mv": Task(lambda data, seed: datasets.svm(data), 50, 0.2),
}
# The same data again, as the paper has them. They serve only to judge its claims.
TASKS |= {
    name: replace(task, kind="variant")
    for name, task in {
        "sugar_gp": _plant((1.0, 0.0), 1.0),
        "sugar_cane_gp": _plant((0.8, 0.2), 1.0),
        "sugar_cane_gp_mv": _plant((0.8, 0.2), 0.8),
        **{
            f"svm_{b}{mv}": replace(TASKS[f"svm_50{mv}"], budget=b)
            for b in (30, 100)
            for mv in ("", "_mv")
        },
    }.items()
}
TASKS |= {
    "hpolib_parkinsons": _table("hpolib_parkinsons", 30, "messy"),
    **{
        name: _table(name, 30, "messy") for name in ("cetch", "potato", "lupin", "soybean", "maize")
    },
    "failing_edge": Task(lambda data, seed: FailingEdge(), 30, needs_data=False, kind="trap"),
    "crashing_peak": Task(lambda data, seed: CrashingPeak(), 30, needs_data=False, kind="trap"),
    "two_peaks": _range(functions.two_peaks, kind="trap"),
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
