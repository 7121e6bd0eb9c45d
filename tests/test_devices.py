import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from benchmarks.speed.meters import Traffic
from bts_red import ReplicationAllocator, gen_initial_batch, gen_replicated_batch, recommend
from bts_red._device import chunk_rows, search_dtype
from bts_red._random import Stream
from bts_red.domains.arguments import make_domain
from bts_red.models.belief import Belief
from bts_red.sampling.objective import Goal, ObjectivePaths
from tests.helpers import cube, fit, fitted, rising_sd, simulate, uniform

CPU = torch.device("cpu")
CUT = {"inequality_constraints": [([0, 1], [-1, -1], -0.5)]}
ALGORITHMS = {
    "known": ({"noise_fn": lambda X: rising_sd(X) ** 2}, 1.0),
    "unknown": ({}, 1.0),
    "mean-var": ({}, 0.5),
}


@pytest.mark.parametrize(
    ("algorithm", "domain"),
    [*((a, d) for a in ALGORITHMS for d in ("bounds", "choices")), ("unknown", "polytope")],
)
def test_a_whole_round_stays_on_the_device_and_agrees_with_the_cpu(device, algorithm, domain):
    options, omega = ALGORITHMS[algorithm]

    def play(where):
        X, Y = (part.to(where) for part in simulate(uniform(12, 2)))
        model = fit(X, Y, **options)
        space = (
            {"choices": uniform(50, 2).to(where)}
            if domain == "choices"
            else {"bounds": cube(2).to(where)}
        )
        space |= CUT if domain == "polytope" else {}
        batch = gen_replicated_batch(
            model, ReplicationAllocator(12), omega=omega, X_pending=X[:2], seed=0, **space
        )
        best = recommend(model, omega=omega)
        return batch.X, batch.n, best.X, best.mean, best.sem, best.noise_var

    results = play(device)
    assert {result.device.type for result in results} == {device.type}
    assert_close([result.cpu() for result in results], play(CPU), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ["space-filling", "uncertainty"])
def test_initial_designs_agree_with_the_cpu(device, method):
    there, here = (
        gen_initial_batch(
            ReplicationAllocator(8), choices=uniform(30, 2).to(where), method=method, seed=0
        ).X
        for where in (device, CPU)
    )
    assert there.device.type == device.type and torch.equal(there.cpu(), here)


def test_to_moves_a_fitted_model(device):
    model = fitted(8)
    expected = recommend(model).mean
    moved = recommend(model.to(device)).mean
    assert moved.device.type == device.type
    assert_close(moved.cpu(), expected)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "domain", [(cube(2), None, {}), (cube(2), None, CUT), (None, uniform(3000, 2), {})]
)
@torch.no_grad()
def test_the_maximizer_reads_nothing_back_to_the_host(algorithm, domain):
    options, omega = ALGORITHMS[algorithm]
    belief, stream = Belief.of(fitted(**options)), Stream(0, 0, CPU)
    paths, space = (
        ObjectivePaths(belief, Goal(omega), 4, stream),
        make_domain(*domain[:2], **domain[2]),
    )
    with Traffic() as traffic:
        space.maximize(paths, belief.X, stream)
    assert traffic.operations.total() > 50 and not traffic.reads


@pytest.mark.parametrize("options", [{}, CUT])
@torch.no_grad()
def test_the_climb_runs_on_tensors_that_have_no_values(options):
    belief = Belief.of(fitted(noise_fn=rising_sd))
    paths, box = (
        ObjectivePaths(belief, Goal(0.5), 2, Stream(0, 0, CPU)),
        make_domain(cube(2), None, **options),
    )
    starts = uniform(2, 3, 2) / 4
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        tops, _ = box.climb(paths, mode.from_tensor(starts))
    assert tops.shape[::2] == (2, 2)


def test_the_meter_sees_each_kind_of_host_read():
    X = torch.eye(2)
    for read in (
        X.sum().item,
        X.tolist,
        X.cpu,
        X.unique,
        lambda: X[X > 0],
        lambda: torch.linalg.cholesky(X),
    ):
        with Traffic() as traffic:
            read()
        assert traffic.reads.total() >= 1


def test_chunks_follow_free_gpu_memory(monkeypatch):
    sizes = []
    for free in (2**30, 2**34):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free, 2**35))
        sizes.append(chunk_rows(1024, torch.device("cuda")))
        assert sizes[-1] * 1024 * 8 < free / 8
    assert sizes[1] == pytest.approx(16 * sizes[0], rel=0.01)


@pytest.mark.parametrize(("precision", "dtype"), [("tf32", torch.float64), ("ieee", torch.float32)])
def test_tf32_turns_the_float32_search_off_on_cuda(precision, dtype):
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, precision
    try:
        assert search_dtype(torch.device("cuda")) == dtype
    finally:
        matmul.fp32_precision = before
