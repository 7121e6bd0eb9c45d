"""What a release offered still works, and what it stored still opens."""

import inspect
import io
import json
import pickle
import pkgutil
import shutil

import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError
from click.testing import CliRunner
from torch.testing import assert_close

from bts_red import Campaign, ReplicateData, ReplicateGP, gen_replicated_batch
from bts_red.campaign.campaign import design_of
from bts_red.cli import main
from tests.campaign.campaigns import make, measure, play
from tests.helpers import SAMPLES, cube, simulate, uniform

# Each file holds what its release added or changed.
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(SAMPLES.glob("interface-*"))}
RAW_LENGTHSCALE = "_mean_gp.covar_module.kernels.0.base_kernel.raw_lengthscale"
OPTIONS = {
    "omega": 0.9, "beta": 2.0, "kernel": "matern52", "noise_model": "variance", "seed": 7,
    "initial_design": "uncertainty", "effective_noise": "paper", "kappa": 0.2, "n_min": 2,
    "n_max": 6, "num_rounds": 4, "setup_cost": 1, "max_conditions": 4, "beta_noise": 0.5,
}  # fmt: skip


def names(part):
    return [(release, name) for release in RELEASES for name in RELEASES[release][part]]


@pytest.mark.parametrize(("release", "name"), names("python"))
def test_a_released_name_keeps_its_arguments_and_defaults(release, name):
    target, released = pkgutil.resolve_name(name), RELEASES[release]["python"][name]
    if released is None:
        assert isinstance(target, property) or not callable(target)
        return
    now = dict(inspect.signature(target).parameters)
    order = list(now)
    for place, (argument, kind, default) in enumerate(released):
        parameter = now.pop(argument)
        assert parameter.kind.name == kind and default in (None, repr(parameter.default))
        assert kind != "POSITIONAL_OR_KEYWORD" or order[place] == argument
    assert all(p.default is not p.empty or p.name[0] == "_" for p in now.values())


@pytest.mark.parametrize(("release", "name"), names("commands"))
def test_a_released_command_keeps_its_flags(release, name):
    flags = {flag for option in main.commands.get(name, main).params for flag in option.opts}
    assert flags >= set(RELEASES[release]["commands"][name])
    assert not name or name in main.commands


def test_released_options_are_taken_and_columns_keep_their_places():
    campaign = play(make(**OPTIONS), 2)
    assert list(campaign.ask()) == list(campaign.pending()) == ["x", "kind", "n"]
    assert list(campaign.pending(run_sheet=True)) == ["id", "x", "kind", "y"]
    assert list(campaign.recommend()) == ["x", "kind", "mean", "sem", "noise_var"]
    assert list(campaign.status()) == ["round", "conditions", "done", "failed", "pending"]
    assert list(campaign.export()) == list(pd.read_csv(SAMPLES / "campaign-v1.csv"))


def test_a_released_state_dict_gives_the_estimates_that_it_had():
    stored = torch.load(SAMPLES / "state-dict-v1.pt")
    model = ReplicateGP(ReplicateData.from_replicates(*simulate(uniform(20, 2))), bounds=cube(2))
    model.load_state_dict(stored["state"])
    posterior = model.posterior(stored["X"])
    # The kernel is the stored one. The posterior now holds the doubt that only `sem` had then.
    assert ((posterior.mean - stored["mean"]).abs() < 0.15 * stored["variance"].sqrt()).all()
    widening = posterior.variance / stored["variance"]
    assert widening.min() > 1 and widening.max() < 2.2
    assert_close(model.noise_variance(stored["X"]), stored["noise"], atol=0, rtol=0.15)
    assert_close(model.covar_module.lengthscale.log(), stored["state"][RAW_LENGTHSCALE])
    again = ReplicateGP(model.data, bounds=cube(2))
    again.load_state_dict(model.state_dict())
    assert_close(again.posterior(stored["X"]).mean, posterior.mean)


def test_a_released_checkpoint_goes_on_with_its_carry_over():
    data, allocator, batch = pickle.loads((SAMPLES / "checkpoint-v1.pkl").read_bytes())
    fresh = ReplicateData.from_replicates(*simulate(uniform(20, 2)))
    assert_close((data.X, data.n, data.mean, data.var), (fresh.X, fresh.n, fresh.mean, fresh.var))
    data = data.merge(ReplicateData.from_replicates(*simulate(batch.X, batch.n)))
    model = ReplicateGP(data, bounds=cube(2)).fit()
    following = gen_replicated_batch(model, allocator, bounds=cube(2), previous=batch, seed=0)
    assert (len(data), following.round) == (22, 2) and following.n[0] >= batch.carry_n == 5
    assert torch.equal(following.X[0], batch.carry_X)


def test_a_run_sheet_from_a_released_campaign_can_still_be_told(tmp_path):
    path = shutil.copy(SAMPLES / "open-sheet-v1.db", tmp_path)
    measure(pd.read_csv(SAMPLES / "open-sheet-v1.csv")).to_csv(tmp_path / "s.csv", index=False)
    assert "12 added" in CliRunner().invoke(main, ["tell", path, str(tmp_path / "s.csv")]).stderr
    best = pd.read_csv(io.StringIO(CliRunner().invoke(main, ["best", path]).stdout))
    assert best["kind"][0] == "b" and Campaign.open(path).ask()["n"].sum() == 12


@pytest.mark.parametrize(
    ("version", "trouble"), [(2, "wild"), (2, "blocks"), (2, "tail"), (3, "skewed")]
)
def test_a_released_state_dict_of_messy_data_opens_whole(version, trouble):
    stored = torch.load(SAMPLES / f"state-dicts-v{version}.pt")[trouble]
    data = ReplicateData.from_replicates(stored["X"], stored["Y"], block=stored["block"])
    model = ReplicateGP(data, bounds=cube(2))
    model.load_state_dict(stored["state"])
    assert torch.equal(model.wild_rows(), stored["wild"])
    assert_close(model.block_shifts()[1], stored["shifts"], atol=0.05, rtol=0)
    assert_close(model.posterior(data.X).mean, stored["mean"], atol=0.15, rtol=0.05)


def test_a_released_checkpoint_keeps_its_rows_blocks_and_failures():
    data, allocator, batch = pickle.loads((SAMPLES / "checkpoint-v2.pkl").read_bytes())
    model = ReplicateGP(data, bounds=cube(2)).fit()
    assert model.wild_rows().tolist() == [7]
    assert model.block_shifts()[1].tolist() == pytest.approx([-1, 0, 1], abs=0.1)
    assert model.failure_probability(batch.X[:1]).item() == pytest.approx(1 / 90)
    following = gen_replicated_batch(model, allocator, bounds=cube(2), previous=batch, seed=0)
    assert torch.equal(following.X[0], batch.carry_X) and following.n[0] >= batch.carry_n == 4


def test_a_released_run_sheet_with_plates_and_controls_can_still_be_told(tmp_path):
    campaign = Campaign.open(shutil.copy(SAMPLES / "open-sheet-v2.db", tmp_path))
    sheet = pd.read_csv(SAMPLES / "open-sheet-v2.csv")
    pd.testing.assert_frame_equal(campaign.pending(run_sheet=True), sheet, check_dtype=False)
    assert campaign.tell(measure(sheet))["added"] == 14
    assert campaign.status()["done"].tolist() == [14] * 3 and len(campaign.block_shifts()) == 9
    assert campaign.recommend()["kind"][0] == "b" and len(campaign.ask(run_sheet=True)) == 14


def test_a_stored_family_is_kept(tmp_path):
    campaign = Campaign.open(shutil.copy(SAMPLES / "open-sheet-v3.db", tmp_path))
    sheet = measure(pd.read_csv(SAMPLES / "open-sheet-v3.csv"))
    assert campaign.tell(sheet.assign(y=sheet["y"] + 3))["added"] == 12
    assert design_of(campaign).options.family == {"y": "positive"}
    assert campaign.recommend(interval=0.95)["low"][0] > 3


def test_bad_input_is_still_botorchs_error_also_across_processes():
    with pytest.raises(InputDataError, match="`budget`") as caught:
        make(budget=0)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), InputDataError)
