"""SimOpt's problems as ours, and ours as SimOpt's for its solver ASTRO-DF (Eckman et al., 2023)."""

from collections.abc import Callable, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.regret.problem import Simulator

# Each has the range of every input, its number of held-out seeds, and a mean a little better than
# any that a method has recommended.
PROBLEMS = {
    "SAN-1": ((0.01, 10.0), 1000, -17.8),
    "AMBULANCE-1": ((0.0, 20.0), 100, -8.4),
    "DYNAMNEWS-1": ((0.0, 10.0), 200, 164.0),
}
_SIDE = 10.0  # ASTRO-DF's first radius is about 1 whatever the range, as suits SimOpt's own


def to_unit(x: Sequence[float]) -> np.ndarray:
    return np.clip(np.divide(x, _SIDE), 0, 1)


@cache
def simopt_problem(name: str) -> Simulator:
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    problem, ((low, high), held_out, best) = problem_directory[name](), PROBLEMS[name]

    def episode(u: np.ndarray, seed: int) -> float:
        solution = Solution(tuple((low + (high - low) * u).tolist()), problem)
        starts = np.random.default_rng(seed).integers(1, 2**31, (problem.model.n_rngs, 6))
        solution.attach_rngs([MRG32k3a(tuple(start)) for start in starts.tolist()], copy=False)
        problem.simulate(solution)
        return float(problem.minmax[0] * solution.objectives_mean[0])

    return Simulator(episode, problem.dim, best, held_out)


def as_simopt(dim: int, runs: int, measure: Callable[[np.ndarray, int], float]) -> Any:
    """A problem whose `measure` takes a point of the unit cube and a seed from the solver."""
    from simopt.base import Objective, RepResult

    def simulate(solution: Any, count: int = 1) -> None:
        (stream,) = solution.rng_list
        for _ in range(count):
            value = measure(to_unit(solution.x), int(stream.random() * 2**31))
            solution.add_replicate_result(RepResult(objectives=[Objective(stochastic=value)]))
            stream.advance_subsubstream()

    return SimpleNamespace(
        name="cube",
        dim=dim,
        minmax=(1,),
        gradient_available=False,
        lower_bounds=(0.0,) * dim,
        upper_bounds=(_SIDE,) * dim,
        factors={"budget": runs, "initial_solution": (_SIDE / 2,) * dim},
        model=SimpleNamespace(n_rngs=1),
        vector_to_factor_dict=lambda x: {},
        get_random_solution=lambda stream: tuple(_SIDE * stream.random() for _ in range(dim)),
        simulate=simulate,
    )
