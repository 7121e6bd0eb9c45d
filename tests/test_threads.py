import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import ThreadpoolController

from bts_red import ReplicationAllocator, gen_replicated_batch
from bts_red._threads import serial_host
from tests.helpers import cube, fitted


@pytest.fixture
def counts():
    """Reads the thread counts of NumPy's and SciPy's pools, which are 2 to begin with."""
    pools = ThreadpoolController().select(threading_layer="pthreads")
    if not len(pools):
        pytest.skip("this BLAS has no threads of its own")
    with pools.limit(limits=2):
        yield lambda: {pool["num_threads"] for pool in pools.info()}


def test_a_fit_and_a_round_hold_numpy_to_one_thread_and_leave_torch_alone(counts):
    seen, threads = [], torch.get_num_threads()

    def noise(X):
        seen.append((*counts(), torch.get_num_threads()))
        return 0.1 + 0 * X[:, 0]

    model = fitted(noise_fn=noise)
    assert seen[-1] == (1, threads) and counts() == {2}
    seen.clear()
    gen_replicated_batch(model, ReplicationAllocator(20), bounds=cube(2), seed=0)
    assert seen[-1] == (1, threads) and counts() == {2}


def test_the_counts_come_back_after_an_error(counts):
    with pytest.raises(ValueError, match="noise_fn"):
        fitted(noise_fn=lambda X: -1 + 0 * X[:, 0])
    assert counts() == {2}


def test_the_counts_come_back_when_the_first_of_two_threads_leaves_first(counts):
    entered, released = threading.Event(), threading.Event()

    @serial_host()
    def second():
        entered.set()
        released.wait(30)

    with ThreadPoolExecutor(1) as executor:
        with serial_host():
            future = executor.submit(second)
            assert entered.wait(30) and counts() == {1}
        released.set()
        future.result()
    assert counts() == {2}
