import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from bts_red import (
    ReplicateData,
    ReplicateGP,
    ReplicationAllocator,
    gen_replicated_batch,
    ranking,
    recommend,
)
from bts_red._random import Stream
from bts_red.models.blocks import BlockDesign
from bts_red.models.fitting import MarginalLikelihood
from bts_red.models.priors import hyperprior
from bts_red.models.replicate_gp import own_belief
from bts_red.models.results import Results
from bts_red.sampling.fourier import FourierPaths
from tests.helpers import bowl, cube, fit, line, rising_sd, search, simulate, tensor, uniform

SHIFTS = tensor([0.0, 2.0, -1.5, 1.0])


def trial(sd=rising_sd):
    """Unbalanced replicates in four rounds of two plates each."""
    X, Y = simulate(uniform(18, 2), torch.arange(18) % 4 + 1, sd=sd)
    plate = (8 * uniform(len(X), seed=3)).long()
    return X, Y + SHIFTS[plate // 2] + 0.5 * (plate % 3), torch.stack([plate // 2, plate], 1)


def kernel(A, B, lengthscale, signal, rough):
    distance = ((A[:, None] - B) / lengthscale).norm(dim=-1)
    return signal * (-(distance**2) / 2).exp() + rough * (distance == 0)


def test_the_posterior_is_that_of_the_mixed_model_on_raw_rows():
    X, Y, block = trial()
    model = fit(X, Y, block, noise_fn=lambda X: rising_sd(X) ** 2, robust=False)
    gp = own_belief(model).mean
    variances = own_belief(model).shifts.variance
    query = uniform(5, 2, seed=1)
    Z = torch.cat([torch.nn.functional.one_hot(column) for column in block.T], 1).double()
    G = torch.cat([variances[0].expand(4), variances[1].expand(8)]).diag()

    def k(A, B):
        return gp.scale**2 * (kernel(A, B, gp.lengthscale, gp.outputscale, gp.roughness) + gp.level)

    inverse = torch.linalg.inv(k(X, X) + Z @ G @ Z.T + (rising_sd(X) ** 2).diag())
    posterior = model.posterior(query).distribution
    assert_close(posterior.mean, gp.offset + k(query, X) @ inverse @ (Y - gp.offset))
    assert_close(posterior.covariance_matrix, k(query, query) - k(query, X) @ inverse @ k(X, query))
    labels, shift, sd = model.block_shifts()
    assert labels.tolist() == [*range(4), *range(8)]
    assert_close(shift, G @ Z.T @ inverse @ (Y - gp.offset))
    assert_close(sd**2, (G - G @ Z.T @ inverse @ Z @ G).diagonal())


def test_the_fits_objective_and_gradient_are_those_of_the_mixed_model():
    X, Y, block = trial()
    data = ReplicateData.from_replicates(X, Y, block=block)
    noise, prior = rising_sd(data.X) ** 2, hyperprior(data.X, kinds_of_block=2)
    design = BlockDesign.of(Results.of(data), 1 / noise)
    ours = MarginalLikelihood("se", data.X, data.mean, noise / data.n, 0 * noise + 1, prior, design)

    def dense(theta):
        scales = torch.from_numpy(np.exp(theta))
        shared = ((block[:, None] == block) * scales[:2]).sum(-1)
        K = (kernel(X, X, scales[2:4], *scales[4:]) + shared + (rising_sd(X) ** 2).diag()).numpy()
        weights = np.linalg.solve(K, np.ones(len(K)))
        normal = multivariate_normal(np.full(len(K), weights @ Y.numpy() / weights.sum()), K)
        return -normal.logpdf(Y.numpy()) + np.square((theta - prior.mode) / prior.width).sum() / 2

    a, b = np.array([0.3, -1.0, -1.2, -0.8, 0.1, -3.0]), np.full(6, -0.5)
    assert ours(a).loss - ours(b).loss == pytest.approx(dense(a) - dense(b))
    slopes = [(dense(a + 1e-5 * step) - dense(a - 1e-5 * step)) / 2e-5 for step in np.eye(6)]
    assert ours(a).gradient == pytest.approx(slopes, abs=1e-5)


def test_paths_are_of_f_alone_and_carry_the_doubt_about_the_shifts():
    model, X = fit(*trial()), uniform(4, 2, seed=1)
    streams = (Stream(seed, 0, X.device) for seed in range(12))
    values = torch.cat(
        [FourierPaths(own_belief(model).mean, 400, 1, s).values(X, rough=True) for s in streams]
    )
    posterior = model.posterior(X).distribution
    assert ((values.mean(0) - posterior.mean) / posterior.stddev).abs().max() < 0.06
    assert_close(
        values.T.cov(),
        posterior.covariance_matrix,
        atol=0.1 * posterior.variance.max().item(),
        rtol=0,
    )


def test_shifts_do_not_pass_as_noise():
    X, Y, block = trial(lambda X: 0.2)
    assert 0.02 < fit(X, Y, block).noise_variance(X).mean() < 0.1
    assert fit(X, Y).noise_variance(X).mean() > 1


def test_blocks_that_do_not_differ_change_next_to_nothing():
    X, Y = simulate(uniform(30, 2))
    blocked, plain = fit(X, Y, torch.arange(120) % 5), fit(X, Y)
    assert blocked.block_shifts()[1].abs().max() < 0.02
    assert_close(blocked.posterior(X).mean, plain.posterior(X).mean, atol=0.03, rtol=0)


def test_case_5_a_drift_between_rounds_is_found_and_reported():
    model, _, _ = search(lambda X, Y, number: Y - number)
    best = recommend(model)
    assert bowl(best.X) > -0.1 and model.block_shifts()[1].diff().tolist() == pytest.approx(
        [-1] * 4, abs=0.35
    )
    assert abs(best.mean - (bowl(best.X) - 2)) < 2 * best.sem  # f is that of an average round


def test_when_rounds_differ_earlier_conditions_are_rerun():
    model = fit(*trial())
    batch = gen_replicated_batch(model, ReplicationAllocator(30), bounds=cube(2), seed=0)
    assert (batch.X[:, None] == model.data.X).all(-1).any(1).sum() >= 1


def test_replicates_that_share_a_preparation_count_for_less():
    X = uniform(12, 2).repeat(3, 1)
    cells = bowl(X) + 0.5 * torch.randn(36, generator=torch.Generator().manual_seed(0))
    rows, Y = simulate(X, 10, lambda X: cells.repeat_interleave(10), lambda X: 0.05)
    model = fit(rows, Y, torch.arange(360) // 120)
    assert own_belief(model).kinship > 0.9
    assert model.posterior(X).variance.sqrt().min() > 0.5 / 3**0.5 / 2
    batch = gen_replicated_batch(model, ReplicationAllocator(24), choices=X[:12], seed=0)
    assert batch.n.sum() == 24 and batch.n.max() <= 3


def test_the_second_round_repeats_leaders_of_the_first():
    X, Y = simulate(uniform(10, 2))
    model = ReplicateGP(ReplicateData.from_replicates(X, Y, block=1), bounds=cube(2)).fit()
    allocator = ReplicationAllocator(30)
    batch = gen_replicated_batch(model, allocator, bounds=cube(2), seed=0)
    assert torch.equal(batch.X[:3], ranking(model).X[:3])


def test_replicates_that_differ_only_between_blocks_do_not_pass_for_certainty():
    X = torch.cat([line(8), line(8)[:1]]).repeat_interleave(3, 0)
    Y, block = (5 * X[:, 0]).sin(), (torch.arange(27) >= 24).long()
    model = ReplicateGP(ReplicateData.from_replicates(X, Y + 0.3 * block, block=block)).fit()
    assert model.noise_variance(X).min() > 0.01
