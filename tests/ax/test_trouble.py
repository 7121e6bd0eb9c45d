"""Wild values, drift, failures, several responses, and the seams of Ax."""

import math
import re

import numpy as np
import pytest
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.exceptions.core import UnsupportedError

import bts_red
from bts_red.ax import (
    complete_replicates,
    get_next_batch,
    notes,
    potential_gain,
    ranking,
    recommend,
    replicate_count,
)
from tests.ax.clients import LINE, make_client, play, spent
from tests.helpers import SAMPLES, fit, line, simulate

PLANE = [*LINE, RangeParameterConfig("z", (0.0, 1.0), "float", step_size=0.05)]


def reloaded(client, tmp_path, change=lambda text: text):
    client.save_to_json_file(str(path := tmp_path / "client.json"))
    path.write_text(change(path.read_text()))
    return Client.load_from_json_file(str(path))


def play_metrics(client, rounds):
    for _ in range(rounds):
        for index, (p, n) in get_next_batch(client).items():
            noise = np.random.default_rng(index).normal(0, 0.02, (2, n))
            complete_replicates(
                client, index, {"a": p["x"] + noise[0], "b": p["x"] ** 2 + noise[1]}
            )
    return client


def test_a_wild_replicate_is_named_also_after_a_reload(tmp_path):
    client = make_client(LINE, "y")
    for x, values in ((0.0, [20, 21]), (0.5, [25, 24]), (1.0, [220, 22])):
        complete_replicates(client, client.attach_trial({"x": x}), values)
    client = reloaded(client, tmp_path)
    assert recommend(client).parameters == {"x": 0.5}
    assert "trial 2, replicate 1, y = 220" in " ".join(notes(client))


def test_failed_trials_keep_the_search_away_and_rounds_may_shift():
    client, failed = make_client(LINE, "y"), []
    for number in range(5):
        batch = get_next_batch(client)
        failed.append(sum(n for p, n in batch.values() if p["x"] > 0.6))
        for index, (p, n) in batch.items():
            if p["x"] > 0.6:
                client.mark_trial_failed(index)
            else:
                complete_replicates(
                    client, index, np.random.default_rng(index).normal(p["x"] - number, 0.05, n)
                )
    assert sum(failed[1:]) <= 20 and 0.5 < recommend(client).parameters["x"] <= 0.6
    assert "shifts with the round" in " ".join(notes(client))


def test_the_ranking_is_that_of_tensors_and_confirming_repeats_the_leaders():
    (X, Y), client = simulate(line(9)), make_client(LINE, "y")
    for x in X.unique():
        complete_replicates(client, client.attach_trial({"x": x.item()}), Y[X[:, 0] == x])
    theirs, ours = bts_red.ranking(fit(X, Y)), ranking(client)
    assert ours["p_best"].tolist() == pytest.approx(theirs.p_best.tolist(), abs=0.01)
    assert ours["sem"].tolist() == pytest.approx(theirs.sem.tolist(), rel=1e-3)
    batch = get_next_batch(client, confirm=True, budget=9)
    assert spent(batch) == 9 and {p["x"] for p, _ in batch.values()} <= set(ours["x"][:4])
    assert 0 < potential_gain(client) < 2


def test_an_outcome_constraint_holds_at_the_recommendation():
    client = play_metrics(make_client(LINE, "a", outcomes=["b <= 0.25"]), 3)
    best = recommend(client)
    assert 0.43 < best.parameters["x"] <= 0.5 and best.p_feasible >= 0.95
    assert client.get_best_parameterization()[0] == best.parameters


@pytest.mark.parametrize(
    ("thresholds", "low", "high"), [(None, 0, 1), (["a >= 0.4", "b <= 0.5"], 0.38, 0.73)]
)
def test_the_pareto_frontier_spans_what_the_thresholds_leave(thresholds, low, high):
    client = play_metrics(make_client(LINE, "a, -b", outcomes=thresholds), 2)
    front = [parameters["x"] for parameters, *_ in client.get_pareto_frontier()]
    assert low <= min(front) < low + 0.2 and high - 0.2 < max(front) <= high
    picks = [p["x"] for p, _ in get_next_batch(client).values()]
    assert np.mean([low - 0.05 <= x <= high + 0.05 for x in picks]) > 0.8
    with pytest.raises(UnsupportedError, match="get_pareto_frontier"):
        recommend(client)


def test_cases_37_and_39_a_disabled_and_a_stepped_parameter_are_held():
    client = make_client(PLANE, "y")
    play(client, lambda p: p["x"])
    batch = get_next_batch(client, fixed_parameters={"z": 0.95})
    assert [p["z"] for p, _ in batch.values()] == pytest.approx([0.95] * len(batch))
    client._experiment.disable_parameters_in_search_space({"x": 0.25})
    assert {p["x"] for p, _ in get_next_batch(client).values()} == {0.25}


def test_a_runner_can_read_its_count_and_a_bare_value_is_one_run():
    client, asked = make_client(LINE, "y", budget=8), []

    class Runner(IRunner):
        def run_trial(self, trial_index, parameterization):
            asked.append(replicate_count(client, trial_index))
            return dict(parameterization)

        def poll_trial(self, trial_index, trial_metadata):
            return TrialStatus.COMPLETED

    class Metric(IMetric):
        def fetch(self, trial_index, trial_metadata):
            return 0, trial_metadata["x"]

    client.configure_runner(Runner())
    client.configure_metrics([Metric("y")])
    client.run_trials(4, parallelism=4, initial_seconds_between_polls=0)
    assert asked == [2, 2, 1, 1] and ranking(client)["n"].tolist() == [1] * 4


def test_a_metric_that_ax_rounds_to_zero_gets_a_warning():
    client = make_client(LINE, "y")
    for x in (0.1, 0.5, 0.9):
        client.complete_trial(client.attach_trial({"x": x}), {"y": 1e-12 * x})
    with pytest.warns(UserWarning, match="'y'.*10 decimals"):
        recommend(client)


def test_losses_may_be_device_scalars_that_require_grad(device):
    client = make_client(LINE, "y")
    losses = [
        torch.tensor(value, requires_grad=True).to(device) * 2 for value in (1.0, 2.0, math.nan)
    ]
    complete_replicates(client, client.attach_trial({"x": 0.5}), losses)
    assert client.summarize()["y"].tolist() == [3]


@pytest.mark.skipif(torch.cuda.is_available(), reason="the device is there")
def test_a_client_from_a_gpu_goes_on_without_one(tmp_path):
    client = make_client()
    play(client)
    with pytest.warns(UserWarning, match="'cuda' is not available.*CPU"):
        client = reloaded(
            client, tmp_path, lambda text: re.sub('"device": "cpu"', '"device": "cuda"', text)
        )
    assert spent(get_next_batch(client)) == 20


@pytest.mark.parametrize(
    ("name", "robust"), [("ax-client-v1.json", False), ("ax-client-v1-replicates.json", True)]
)
def test_a_stored_node_keeps_its_options(name, robust):
    client = Client.load_from_json_file(str(SAMPLES / name))
    assert client._generation_strategy.current_node._arguments()["robust"] is robust
    assert ("wild value" in " ".join(notes(client))) is robust
