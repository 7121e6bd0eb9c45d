import multiprocessing
import os
import threading
import time
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from bts_red import Campaign
from bts_red.campaign import running
from tests.campaign.campaigns import make, truth
from tests.campaign.fatal import dies_at_c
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
    untagged = campaign.export().assign(id=lambda frame: frame["id"].str[:6])
    assert_frame_equal(untagged, expected)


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


def assert_only_the_guilty_failed(campaign):
    export = campaign.export()
    assert ((export["status"] == "failed") == (export["kind"] == "c")).all()
    assert set(export["status"]) == {"done", "failed"}


def test_a_replicate_that_kills_its_process_fails_alone():
    campaign = make(budget=6)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        campaign.run(dies_at_c, rounds=2, executor=pool, progress=False)
    assert_only_the_guilty_failed(campaign)


@pytest.mark.parametrize("error", [OSError("handle is closed"), None])
def test_a_pool_that_breaks_while_it_takes_work_loses_none_and_leaves_no_worker(error):
    context = multiprocessing.get_context("spawn")
    late = context.Process(target=time.sleep, args=(60,), daemon=True)

    class Breaking(ProcessPoolExecutor):
        """Stages the race: a worker starts late, and `submit` raises or its future never ends."""

        def submit(self, *arguments):
            if not self._processes:
                return super().submit(*arguments)
            super().submit(os._exit, 1).exception()
            self._executor_manager_thread.join()
            late.start()
            self._processes[late.pid] = late
            if error:
                raise error
            return Future()

    campaign = make({"x": {"levels": [1]}, "kind": {"categories": list("ab")}}, budget=2, n_max=1)
    with Breaking(1, context) as pool:
        campaign.run(dies_at_c, rounds=1, executor=pool, progress=False)
    assert list(campaign.export()["status"]) == ["done", "done"]
    late.join(20)
    assert not late.is_alive()


def test_a_replicate_that_kills_its_dask_worker_fails_alone(tmp_path):
    import dask
    from distributed import Client

    campaign = make({"x": {"levels": [1]}, "kind": {"categories": list("abc")}}, budget=3, n_max=1)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1, tmp_path) as cluster,
        Client(cluster) as client,
    ):
        campaign.run(
            dies_at_c, rounds=1, executor=client.get_executor(), timeout=30, progress=False
        )
    assert_only_the_guilty_failed(campaign)


def test_work_that_starts_and_is_never_heard_of_again_fails_after_the_timeout(monkeypatch):
    class Forgetful(ThreadPoolExecutor):
        def submit(self, function, objective, parameters, *rest):
            future = super().submit(function, lambda parameters: 1.0, parameters, *rest)
            return Future() if parameters["kind"] == "c" else future

    monkeypatch.setattr(running, "_GRACE_SECONDS", 0)
    campaign = make(budget=6)
    with Forgetful(2) as pool:
        campaign.run(dies_at_c, rounds=1, executor=pool, timeout=0.5, progress=False)
    assert_only_the_guilty_failed(campaign)


def test_a_shutdown_that_cancels_the_work_leaves_it_pending():
    campaign, submitted = make(), threading.Semaphore(0)

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = super().submit(*arguments)
            submitted.release()
            return future

    def objective(parameters):
        for _ in range(12):
            submitted.acquire()
        pool.shutdown(wait=False, cancel_futures=True)
        return 1.0

    with Counting(1) as pool, pytest.raises(CancelledError):
        campaign.run(objective, rounds=1, executor=pool, progress=False)
    assert campaign.pending()["n"].sum() >= 11 and campaign.status()["failed"][0] == 0
