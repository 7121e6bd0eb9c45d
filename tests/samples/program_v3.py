"""A user's program that calls each name, option and flag that commit 21aa93e added.

It writes into the working directory. Do not change it: it must run on every later release.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_strategy import GenerationStrategy
from botorch.acquisition.objective import GenericMCObjective
from click.testing import CliRunner

import bts_red
import bts_red.ax
from bts_red.cli import main

rng = np.random.default_rng(0)


def with_tensors():
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    disc = {"nonlinear_inequality_constraints": [(lambda x: 1 - x.square().sum(-1), True)]}
    allocator = bts_red.ReplicationAllocator(60, cost_fn=lambda X: 1 + X[..., 1])
    batch = bts_red.gen_initial_batch(allocator, bounds=bounds, seed=0, **disc)
    X = batch.X.repeat_interleave(batch.n, 0)
    start = torch.tensor(rng.normal(size=len(X)))
    Y = (2 * X[:, 0] + 0.3 * start + torch.tensor(rng.normal(0, 0.1, len(X)))).exp()
    data = bts_red.ReplicateData.from_replicates(
        X, Y.clamp_min(1), censored=-(Y < 1).double(), covariates=start
    )
    model = bts_red.ReplicateGP(data, bounds=bounds, family="positive").fit()
    batch = bts_red.gen_replicated_batch(model, allocator, bounds=bounds, seed=0, **disc)
    assert batch.X.square().sum(1).max() <= 1 and (1 + batch.X[:, 1]) @ batch.n.double() <= 60
    assert 0 <= bts_red.potential_gain(model, bounds=bounds, **disc) < 10
    root = GenericMCObjective(lambda Y, X=None: Y[..., 0].sqrt())
    best = bts_red.recommend(model, objective=root, interval=0.95)
    assert best.X[0] > 0.7 and best.low < best.mean < best.high
    assert best.objective_low < best.objective < best.objective_high
    ranks = bts_red.ranking(model, interval=0.9)
    assert (ranks.low < ranks.high).all()


def with_a_campaign():
    campaign = bts_red.Campaign(
        {
            "dose": {"low": 0, "high": 10, "step": 0.5},
            "medium": {"categories": ["agar", "soil"], "retired": ["sand"]},
            "moisture": {"low": 1, "high": 4, "integer": True, "when": {"medium": ["soil"]}},
        },
        response="germinated",
        out_of="sown",
        target=0.6,
        covariates=["age"],
        limits={"mould": {"max": 5}},
        family={"mould": "positive"},
        read_as={"ND": "<0.3"},
        plate="4x6",
        cost="1 + dose / 20",
        constraints=["dose * moisture <= 24"],
        budget=30,
    )
    for _ in range(2):
        sheet = campaign.ask(run_sheet=True)
        assert {"plate", "well"} <= set(sheet)
        mould = np.exp(rng.normal(sheet["dose"] / 4 - 1.3, 0.2))
        sheet = sheet.assign(
            sown=200,
            age=rng.normal(3, 1, len(sheet)),
            germinated=rng.binomial(200, 0.2 + 0.07 * sheet["dose"]),
            mould=["ND" if v < 0.3 else "OVER" if v > 3 else v for v in mould],
        )
        campaign.tell(sheet, read_as={"OVER": ">3"})
    best = campaign.recommend(interval=0.95)
    assert abs(best["dose"][0] - 5.7) < 1.5 and best["low"][0] < best["high"][0]
    assert {"low", "high", "mould_low", "p_best"} <= set(campaign.ranking(interval=0.9))


def command(line):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == 0, result.output
    return result.stdout


def write_grids(path, *plates):
    frames = (pd.DataFrame(values, list("ABCD"), range(1, 7)) for values in plates)
    Path(path).write_text("\n".join(frame.to_csv() for frame in frames))


def on_the_command_line():
    dose = np.arange(24) % 6
    runs = pd.DataFrame({"dose": dose, "sown": 40, "age": rng.normal(size=24).round(2)})
    runs.assign(up=["ND", *rng.binomial(40, 0.2 + 0.1 * dose[1:])]).to_csv("up.csv", index=False)
    counted = "up.csv --factors dose --response up --out-of sown --covariate age --read-as ND=0"
    command(f"inspect {counted}")
    assert "dose" in command(f"suggest {counted} --budget 20 --target 0.5 --cost 1+dose")

    wells = [f"{row}{column}" for row in "ABCD" for column in range(1, 7)]
    pd.DataFrame({"well": wells, "dose": dose}).to_csv("wells.csv", index=False)
    write_grids("reader.csv", *rng.normal(5 + dose.reshape(4, 6), 0.2, (2, 4, 6)).round(2))
    laid_out = "reader.csv --layout wells.csv --grid 1"
    command(f"inspect {laid_out} --factors dose --response y")
    command(f"suggest {laid_out} --factors dose --response y --budget 9 --family positive")

    settings = "budget = 24\nresponse = 'y'\n{}[factors]\ndose = {{ low = 0, high = 5 }}\n"
    for name, extra in (("plain", ""), ("plated", "plate = '4x6'\n")):
        Path(f"{name}.toml").write_text(settings.format(extra))
        command(f"init {name}.toml {name}.db --family positive")
    command(f"tell plain.db {laid_out} --read-as ND=0")
    assert "low" in command("best plain.db --interval 0.95")
    assert "high" in command("rank plain.db --interval 0.95")
    command("ask plated.db --run-sheet")
    command("tell plated.db reader.csv --grid 2 --plate 1")
    assert bts_red.Campaign.open("plated.db").status()["done"].tolist() == [24]


def under_ax():
    client = Client()
    client.configure_experiment([RangeParameterConfig("x", (0.0, 1.0), "float")])
    client.configure_optimization("y")
    node = bts_red.ax.BTSREDNode(budget=30, cost="1 + x", family="positive")
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    for index, (parameters, n) in bts_red.ax.get_next_batch(client).items():
        bts_red.ax.complete_replicates(client, index, rng.lognormal(2 * parameters["x"], 0.1, n))
    best = bts_red.ax.recommend(client, interval=0.95)
    assert best.parameters["x"] > 0.6 and best.low < best.mean < best.high
    assert {"low", "high"} <= set(bts_red.ax.ranking(client, interval=0.95))


with_tensors()
with_a_campaign()
on_the_command_line()
under_ax()
