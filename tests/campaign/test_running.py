import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from bts_red import Campaign
from tests.campaign.campaigns import make, truth
from tests.helpers import local_cluster


def objective(parameters, seed):
    return truth(parameters) + np.random.default_rng(seed).normal(0, 0.05)


@pytest.fixture(scope="module")
def expected():
    campaign = make()
    campaign.run(objective, rounds=2, progress=False)
    return campaign.export()


def test_an_executor_gives_the_same_results_and_a_progress_bar(expected, capsys):
    campaign = make()
    with ThreadPoolExecutor(3) as executor:
        campaign.run(objective, rounds=2, executor=executor)
    assert_frame_equal(campaign.export(), expected)
    assert expected["y"].is_unique and "12/12" in capsys.readouterr().err


def test_an_interrupted_run_resumes_without_repeating_work(expected, tmp_path):
    seeds = []

    def counted(parameters, seed):
        seeds.append(seed)
        if len(seeds) == 17:
            raise KeyboardInterrupt
        return objective(parameters, seed)

    with pytest.raises(KeyboardInterrupt):
        make(path=tmp_path / "c.db").run(counted, rounds=2)
    campaign = Campaign.open(tmp_path / "c.db")
    campaign.run(counted, rounds=2)
    assert (len(seeds), len(set(seeds))) == (25, 24)
    assert_frame_equal(campaign.export(), expected)


def test_exceptions_timeouts_and_nan_fail_one_replicate_with_the_reason():
    release = threading.Event()
    actions = iter([lambda: 1 / 0, release.wait, lambda: np.nan, lambda: "tall"])
    campaign = make()
    campaign.run(lambda parameters: next(actions, lambda: 1.0)(), rounds=1, timeout=1)
    release.set()
    reasons = campaign.export()["reason"].dropna()
    assert [reason.split()[0] for reason in reasons] == [
        "ZeroDivisionError:",
        "timed",
        "the",
        "ValueError:",
    ]


def test_a_round_that_fails_whole_stops_and_shows_the_error():
    campaign = make()
    with pytest.raises(RuntimeError, match="Every replicate of round 1 failed.*KeyError: 'dose'"):
        campaign.run(lambda parameters: parameters["dose"], rounds=3)
    campaign.run(objective, rounds=1)
    assert campaign.status()["done"].tolist() == [0, 12]


def test_a_dask_cluster_survives_a_worker_killed_in_mid_round(tmp_path):
    from distributed import Client

    marker = tmp_path / "killed"

    def fragile(parameters, seed):
        with open(tmp_path / "calls", "a") as calls:
            calls.write(".")
        if os.path.getsize(tmp_path / "calls") >= 5 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)
        return seed

    campaign, reference = make(), make()
    with local_cluster(2, tmp_path) as cluster, Client(cluster) as client:
        campaign.run(fragile, rounds=2, executor=client.get_executor())
    reference.run(lambda parameters, seed: seed, rounds=2)
    assert marker.exists()
    assert_frame_equal(campaign.export(), reference.export())
