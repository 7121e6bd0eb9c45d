"""Real Ax clients on a simulated, minimized, mixed problem."""

import math

import numpy as np
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generation_strategy.generation_strategy import GenerationStrategy

from bts_red.ax import BTSREDNode, complete_replicates, get_next_batch

MIXED = [
    RangeParameterConfig("rate", (1e-4, 1.0), "float", scaling="log"),
    RangeParameterConfig("depth", (1, 9), "int"),
    ChoiceParameterConfig("kind", ["a", "b", "c"], "str", is_ordered=False),
]
LINE = [RangeParameterConfig("x", (0.0, 1.0), "float")]


def loss(p):
    """Zero at rate = 0.01, depth = 6 and kind = b."""
    return (math.log10(p["rate"]) + 2) ** 2 + 0.1 * (p["depth"] - 6) ** 2 + (p["kind"] != "b")


def make_client(
    parameters=MIXED,
    objective="-y",
    before=(),
    storage=None,
    constraints=None,
    outcomes=None,
    **options,
):
    client = Client(storage_config=storage)
    client.configure_experiment(parameters, constraints, name="trial")
    client.configure_optimization(objective, outcomes)
    client.set_generation_strategy(
        GenerationStrategy(nodes=[*before, BTSREDNode(**{"budget": 20, **options})])
    )
    return client


def play(client, f=loss, sd=lambda p: 0.05 + 0.05 * p.get("depth", 1)):
    batch = get_next_batch(client)
    for index, (parameters, n) in batch.items():
        complete_replicates(
            client, index, np.random.default_rng(index).normal(f(parameters), sd(parameters), n)
        )
    return batch


def spent(batch):
    return sum(n for _, n in batch.values())


def weights(client, trials):
    return [client._experiment.trials[index].generator_run.weights[0] for index in trials]
