"""Peers that work a point at a time, and so see each result before they choose the next.

Each starts from the centre of the box, with as many runs as the others have in all. It returns its
recommendations, each with the number of runs that it had used by then.
"""

import warnings

import numpy as np

from benchmarks.regret.problem import Problem
from benchmarks.regret.simopt import as_simopt, to_unit

Trace = list[tuple[int, np.ndarray]]


def bads(problem: Problem, runs: int, seed: int) -> Trace:
    """PyBADS (Singh and Acerbi, 2024) with its defaults for a noisy objective."""
    from pybads import BADS

    rng, (low, high) = np.random.default_rng([seed, 2]), np.outer([0, 1], np.ones(problem.dim))
    options = {"uncertainty_handling": True, "max_fun_evals": runs, "random_seed": seed}
    with warnings.catch_warnings(action="ignore"):
        solver = BADS(
            lambda x: -problem.sample(np.ravel(x), 1, rng)[0],
            *(high / 2, low, high, low, high),
            options=options | {"display": "off"},
        )
        result = solver.optimize()
    steps = zip(*(solver.iteration_history.get(key) for key in ("func_count", "x")))
    trace = [(int(used), np.ravel(x)) for used, x in steps if x is not None]
    return [(0, high / 2), *trace, (int(result["func_count"]), np.ravel(result["x"]))]


def astro_df(problem: Problem, runs: int, seed: int) -> Trace:
    """SimOpt's ASTRO-DF with its defaults, under which all points share their seeds."""
    from simopt.experiment.run_solver import _run_mrep
    from simopt.solvers.astrodf import ASTRODF

    rng = np.random.default_rng([seed, 2])
    wrapped = as_simopt(problem.dim, runs, lambda x, shared: problem.replicate(x, shared, rng))
    with warnings.catch_warnings(action="ignore"):
        steps = _run_mrep(ASTRODF(), wrapped, seed)[0]
    trace = [(int(used), to_unit(x)) for used, x in zip(steps["budget"], steps["solution"])]
    return [(0, np.full(problem.dim, 0.5)), *trace]
