"""Executors that are slow or that break, and two runs of one campaign."""

import logging
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from bts_red import Campaign
from bts_red.campaign import locking, running
from tests.campaign.campaigns import make
from tests.campaign.fatal import dies_at_c, freezes_at_c, process_or_death
from tests.helpers import local_cluster

pytestmark = pytest.mark.filterwarnings("ignore:No condition can be called the best")

SPAWN = multiprocessing.get_context("spawn")
TIMEOUT = 30  # no healthy call takes this long, however loaded the machine is


def one_run_each(kinds, **options):
    factors = {"x": {"levels": [1]}, "kind": {"categories": list(kinds)}}
    return make(factors, budget=len(kinds), n_max=1, **options)


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(running, "_POLL_SECONDS", 0.02)
    if sys.platform != "win32":
        monkeypatch.setattr(locking, "_WAIT_SECONDS", 0)


@pytest.fixture
def impatient(monkeypatch):
    """Silence counts as long after half a second, while a call itself has all of `TIMEOUT`."""
    monkeypatch.setattr(running, "_GRACE_SECONDS", 0.5 - 2 * TIMEOUT)


@contextmanager
def on_warning(action):
    """Call `action` as `run` says that it is waiting, so that no test has to guess how long."""
    handler, log = logging.Handler(), logging.getLogger("bts_red")
    handler.emit = lambda record: "has not started" in record.getMessage() and action()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def run_behind_other_work(executor, block, release):
    """Run one round, and then a second while another user's job occupies the only worker."""
    campaign, submit, submitted = one_run_each("ab"), executor.submit, []

    def queue(*arguments):
        submitted.append(arguments)
        if len(submitted) == 3:
            block(submit)
        return submit(*arguments)

    executor.submit = queue
    try:
        with on_warning(release):
            campaign.run(dies_at_c, rounds=2, executor=executor, timeout=TIMEOUT, progress=False)
    finally:
        release()
    assert list(campaign.export()["status"]) == ["done"] * 4 and len(submitted) == 4


def test_work_in_the_queue_of_a_thread_pool_does_not_time_out(impatient):
    gate = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        run_behind_other_work(pool, lambda submit: submit(gate.wait), gate.set)


def test_work_in_the_queue_of_a_process_pool_does_not_time_out(impatient):
    with SPAWN.Manager() as manager, ProcessPoolExecutor(1, SPAWN) as pool:
        gate = manager.Event()
        run_behind_other_work(pool, lambda submit: submit(gate.wait), gate.set)


def test_work_that_waits_for_a_dask_worker_does_not_time_out(impatient, tmp_path):
    from distributed import Client

    with local_cluster(1, tmp_path) as cluster, Client(cluster) as client:

        def lose_the_worker(submit):
            cluster.scale(0)
            cluster.sync(cluster._correct_state)

        run_behind_other_work(client.get_executor(), lose_the_worker, lambda: cluster.scale(1))


def test_work_that_never_starts_is_pending_after_an_interruption(impatient):
    class Stalling(ThreadPoolExecutor):
        def submit(self, function, objective, parameters, *rest):
            if parameters["kind"] == "b":
                return Future()
            return super().submit(function, objective, parameters, *rest)

    def interrupt():
        raise KeyboardInterrupt

    campaign = one_run_each("ab")
    with Stalling(1) as pool, on_warning(interrupt), pytest.raises(KeyboardInterrupt):
        campaign.run(dies_at_c, rounds=1, executor=pool, timeout=TIMEOUT, progress=False)
    assert campaign.pending()["kind"].tolist() == ["b"] and campaign.status()["failed"][0] == 0


def test_a_frozen_worker_fails_its_own_replicate_and_none_in_its_queue(impatient):
    campaign = one_run_each("cab")
    with ProcessPoolExecutor(1, SPAWN) as pool:
        campaign.run(freezes_at_c, rounds=1, executor=pool, timeout=TIMEOUT, progress=False)
    export = campaign.export().set_index("kind")
    assert export["status"].to_dict() == {"a": "done", "b": "done", "c": "failed"}
    assert "no word from its worker" in export["reason"]["c"]


@pytest.mark.parametrize(
    ("objective", "options", "cause"),
    [
        (dies_at_c, {"initializer": os._exit, "initargs": (1,)}, "BrokenProcessPool"),
        (lambda parameters: 1.0, {}, "pickle"),
    ],
)
def test_work_that_a_pool_cannot_start_stays_pending(objective, options, cause):
    campaign = one_run_each("ab")
    with (
        ProcessPoolExecutor(1, SPAWN, **options) as pool,
        pytest.raises(RuntimeError, match=f"could not start the work.*{cause}"),
    ):
        campaign.run(objective, rounds=1, executor=pool, progress=False)
    assert list(campaign.export()["status"]) == ["pending"] * 2


@pytest.mark.parametrize("most", [1, 2])
def test_a_pool_that_replaces_a_broken_one_keeps_its_limit_on_tasks(most):
    campaign = one_run_each("abcdef")
    with ProcessPoolExecutor(1, max_tasks_per_child=most) as pool:
        pool.submit(os._exit, 1).exception()
        campaign.run(process_or_death, rounds=1, executor=pool, progress=False)
    processes = campaign.export()["y"].dropna()
    assert len(processes) == 5 and processes.value_counts().max() <= most


# It stops in its third replicate. A child that it has forked lives on until its input ends.
STALLED_RUN = """
import os, sys
from bts_red import Campaign
calls = []
def objective(parameters):
    calls.append(parameters)
    if len(calls) == 3:
        if not hasattr(os, "fork") or os.fork():
            print("running", flush=True)
        sys.stdin.read()
        os._exit(0)
    return 1.0
Campaign.open(sys.argv[1]).run(objective, rounds=1, progress=False)
"""


def test_a_second_process_is_refused_until_the_first_is_killed_and_then_resumes(tmp_path):
    campaign, calls = one_run_each("abdef", path=(path := tmp_path / "c.db")), []
    campaign.ask()

    def objective(parameters):
        calls.append(parameters)
        return 2.0

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", STALLED_RUN, path], **pipes) as first:
        assert first.stdout.readline().strip() == b"running"
        with pytest.raises(ValueError, match="c.db is already being run"):
            campaign.run(objective, rounds=1, progress=False)
        assert not calls and campaign.status()["done"][0] == 2
        first.kill()
        first.wait()
        campaign.run(objective, rounds=1, progress=False)
    assert campaign.export()["y"].tolist() == [1, 1, 2, 2, 2]


@pytest.mark.parametrize("stored", [False, True])
def test_a_second_run_in_one_process_is_refused_and_other_calls_are_not(tmp_path, stored):
    campaign = one_run_each("ab", path=tmp_path / "c.db" if stored else None)
    other = Campaign.open(tmp_path / "c.db") if stored else campaign
    started, gate = threading.Event(), threading.Event()

    def slow(parameters):
        started.set()
        return float(gate.wait())

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(campaign.run, slow, rounds=1, progress=False)
        started.wait()
        try:
            with pytest.raises(ValueError, match="already being run"):
                other.run(dies_at_c, rounds=1, progress=False)
            other.amend(omega=0.9)
        finally:
            gate.set()
        first.result()
    other.run(dies_at_c, rounds=2, progress=False)
    assert campaign.status()["done"].tolist() == [2, 2]
