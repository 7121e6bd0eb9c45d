"""Each method plays its rounds, and yields the runs of each with its recommendation after it."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.exceptions.errors import CandidateGenerationError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.regret.baselines import Effort
from benchmarks.spaces.problems import Problem, rule_slack
from bts_red import Campaign

RUNS, REPLICATES = 24, 3
SPEND = 4 * RUNS  # a run at random costs 3.9 on average
Rounds = Iterator[tuple[pd.DataFrame, pd.DataFrame]]


def ours(problem: Problem, seed: int, rng: np.random.Generator) -> Rounds:
    budget = SPEND if "cost" in problem.settings else RUNS
    campaign = Campaign(problem.factors, response="y", budget=budget, seed=seed, **problem.settings)
    while True:
        sheet = campaign.ask(run_sheet=True)
        campaign.tell(sheet.assign(y=problem.sample(sheet, rng)))
        yield sheet, campaign.recommend()


def cost_ignored(problem: Problem, seed: int, rng: np.random.Generator) -> Rounds:
    """It plans as many runs as the money would buy at the last round's prices.

    What it cannot pay for is dropped at random, and what it leaves goes to the next round.
    """
    campaign, purse, price = (
        Campaign(problem.factors, response="y", budget=RUNS, seed=seed),
        0.0,
        3.9,
    )
    while True:
        purse += SPEND
        sheet = campaign.ask(run_sheet=True, budget=math.ceil(purse / price), discard_pending=True)
        costs = 10 ** sheet["a"]
        sheet, price = sheet[costs.cumsum() <= purse], costs.mean()
        purse -= costs[sheet.index].sum()
        campaign.tell(sheet.assign(y=problem.sample(sheet, rng)))
        yield sheet, campaign.recommend()


def qlognei(problem: Problem, seed: int, rng: np.random.Generator) -> Rounds:
    """Stock BoTorch with the rule, from the best of many allowed points, with fixed replicates."""
    effort, names, q = Effort(), list(problem.factors), RUNS // REPLICATES
    bounds, rule = torch.tensor([[0.0] * 5, [1.0] * 5]).double(), [(rule_slack, True)]

    def allowed(count: int) -> torch.Tensor:
        X = torch.from_numpy(rng.random((20 * count, 5)))
        return X[rule_slack(X) > 0][:count]

    X, Y, new = bounds[:0], torch.zeros(0, REPLICATES).double(), allowed(q)
    while True:
        runs = pd.DataFrame(new.repeat_interleave(REPLICATES, 0).numpy(), columns=names)
        X, Y = (
            torch.cat([X, new]),
            torch.cat([Y, torch.from_numpy(problem.sample(runs, rng)).view(q, -1)]),
        )
        model = SingleTaskGP(X, Y.mean(1, keepdim=True), Y.var(1, keepdim=True) / REPLICATES)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        yield runs, pd.DataFrame(X[model.posterior(X).mean.argmax(), None].numpy(), columns=names)
        acqf, new = qLogNoisyExpectedImprovement(model, X, effort.sampler()), X[:0]
        for _ in range(q):
            with torch.no_grad():
                starts = allowed(effort.raw_samples)[:, None]
                starts = starts[acqf(starts).topk(effort.restarts).indices]
            pick = starts[0]
            with suppress(CandidateGenerationError):  # all its climbs ended outside
                pick, _ = optimize_acqf(
                    acqf,
                    bounds,
                    q=1,
                    num_restarts=effort.restarts,
                    options={"maxiter": 2 * effort.iterations, "batch_limit": 1},
                    nonlinear_inequality_constraints=rule,
                    batch_initial_conditions=starts,
                    retry_on_optimization_warning=False,
                )
            acqf.set_X_pending(new := torch.cat([new, pick.detach()]))


def ax_default(problem: Problem, seed: int, rng: np.random.Generator) -> Rounds:
    """Ax's `Client` with its default strategy and dependent parameters."""
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
    from ax.utils.common.logger import set_ax_logger_levels

    def parameter(name: str, factor: dict[str, Any]) -> Any:
        if "low" in factor:
            return RangeParameterConfig(name, (0.0, 1.0), "float")
        children = {
            value: [
                k for k, f in problem.factors.items() if value in f.get("when", {}).get(name, ())
            ]
            for value in factor["categories"]
        }
        dependents = {value: names for value, names in children.items() if names}
        return ChoiceParameterConfig(name, factor["categories"], "str", False, dependents)

    set_ax_logger_levels(logging.ERROR)
    client = Client(random_seed=seed)
    client.configure_experiment([parameter(*pair) for pair in problem.factors.items()])
    client.configure_optimization("y")
    while True:
        runs: list[Any] = []
        while (left := (RUNS - len(runs)) // REPLICATES) > 0:  # its first node hands out fewer
            for trial, values in client.get_next_trials(left).items():
                y = problem.sample(pd.DataFrame([values] * REPLICATES), rng)
                client.complete_trial(trial, {"y": (y.mean(), y.std(ddof=1) / REPLICATES**0.5)})
                runs += [values] * REPLICATES
        yield pd.DataFrame(runs), pd.DataFrame([client.get_best_parameterization()[0]])


def tpe(problem: Problem, seed: int, rng: np.random.Generator, n: int) -> Rounds:
    """Optuna's TPE with a constant liar, which asks only for what applies."""
    import optuna

    def suggested(trial: Any) -> dict[str, Any]:
        for name, factor in problem.factors.items():
            if "categories" in factor:
                trial.suggest_categorical(name, factor["categories"])
            elif all(trial.params[k] in values for k, values in factor.get("when", {}).items()):
                trial.suggest_float(name, 0, 1)
        return dict(trial.params)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    while True:
        trials = [(trial := study.ask(), suggested(trial)) for _ in range(RUNS // n)]
        for trial, values in trials:
            study.tell(trial, problem.sample(pd.DataFrame([values] * n), rng).mean())
        yield pd.DataFrame([values for _, values in trials] * n), pd.DataFrame([study.best_params])


METHODS: dict[str, Callable[[Problem, int, np.random.Generator], Rounds]] = {
    "ours": ours,
    "cost_ignored": cost_ignored,
    "qlognei": qlognei,
    "ax": ax_default,
    **{f"tpe_{n}": partial(tpe, n=n) for n in (1, REPLICATES)},
}
PEERS = {
    "rule": ["qlognei"],
    "conditional": ["ax", "tpe_1", f"tpe_{REPLICATES}"],
    "costs": ["cost_ignored"],
}
