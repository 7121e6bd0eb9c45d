"""The first round, before there is a model."""

import math

import torch
from torch import Tensor

from bts_red._modes import no_grad
from bts_red._random import Stream
from bts_red.batch import ReplicateBatch
from bts_red.domains.domain import Domain
from bts_red.planning.budget import Budget
from bts_red.planning.ledger import Ledger
from bts_red.planning.prices import Prices, affordable, priced

_MAX_CONDITIONS = 1000  # past this, a larger budget buys replicates
# Runs for each condition. Spread finds the good region sooner than repeats do, and a fifth of the
# runs is enough to tell noise from roughness.
_FEW_REPEATS = 1.25
_POOL = 4096


@no_grad()
def plan_initial_round(
    allocator: Budget,
    domain: Domain,
    seed: int | None,
    method: str = "space-filling",
    num_conditions: int | None = None,
    X_pending: Tensor | None = None,
    repeat: int = 0,
    judges_noise: bool = False,
    barred: Tensor | None = None,
) -> ReplicateBatch:
    """An initial design that keeps away from `X_pending`. Each `repeat` has its own draws."""
    stream = Stream(seed, 2**31 + repeat, domain.bounds.device)
    span = domain.bounds[1] - domain.bounds[0]
    allocator, prices = priced(allocator, domain)
    domain = affordable(domain, allocator, prices)
    ledger = Ledger.open(allocator, domain.resolution * span, prices, barred)
    n: float = ledger.n_min
    if num_conditions is None:
        usual = _FEW_REPEATS if allocator.effective_noise == "auto" and not judges_noise else 2
        n = min(max(n, usual, math.ceil(allocator.setup_cost / 2)), ledger.n_max)
    size = max(math.floor(allocator.budget / (n + allocator.setup_cost)), 1)
    if prices is not None and num_conditions is None:  # cheap runs come up more often
        size = max(math.floor(allocator.budget / (n * prices.harmonic + allocator.setup_cost)), 1)
    needed = math.ceil(allocator.budget / (ledger.n_max + allocator.setup_cost))
    size = min(size, num_conditions or max(_MAX_CONDITIONS, needed))

    # The farthest points of a pool lie towards the faces, so an even sample is taken as it comes.
    if method == "space-filling" and domain.samples_evenly and X_pending is None:
        X = _sample(domain, prices, size, stream)
    else:
        pool = _sample(
            domain, prices, max(size, _POOL if method == "uncertainty" else 8 * size), stream
        )
        taken = 0 if X_pending is None else len(X_pending)
        pool = pool if X_pending is None else torch.cat([X_pending.to(pool), pool])
        U = (pool - domain.bounds[0]) / torch.where(span > 0, span, 1.0)
        choose = _most_uncertain if method == "uncertainty" else _farthest
        X = pool[taken:][choose(U, taken, size)]
    ledger.add_all(X.to(domain.dtype).cpu().double().numpy(), [ledger.n_min] * len(X))
    return ledger.close(domain, number=0)


def _sample(domain: Domain, prices: Prices | None, size: int, stream: Stream) -> Tensor:
    """Members that are the likelier the cheaper they are."""
    if prices is None:
        return domain.sample(size, stream)
    X = domain.sample(max(8 * size, _POOL // 8), stream)
    return X[(-stream.uniform(len(X)).log() * prices.at(X)).argsort()[:size]]


def _farthest(U: Tensor, taken: int, size: int) -> Tensor:
    """Indices past the first `taken` rows, each the farthest from all before it."""
    distance = torch.full_like(U[taken:, 0], torch.inf)
    for row in range(taken):
        distance = distance.minimum((U[taken:] - U[row]).square().sum(1))
    picks = []
    for _ in range(min(size, len(distance))):
        picks.append(distance.argmax()[None])
        distance = distance.minimum((U[taken:] - U[taken:][picks[-1]]).square().sum(1))
        distance = distance.index_fill(0, picks[-1], -1.0)
    return torch.cat(picks)


def _most_uncertain(U: Tensor, taken: int, size: int) -> Tensor:
    """The same by posterior variance under an SE prior: a pivoted Cholesky factorization."""
    size = min(size, len(U) - taken)
    # About the spacing of the design, so that the variance neither vanishes nor stays at one.
    lengthscale = 0.5 * math.sqrt(U.shape[1]) / (taken + size) ** (1 / U.shape[1])
    variance, factor = torch.ones_like(U[:, 0]), U.new_zeros(taken + size, len(U))
    picks = []
    for step in range(taken + size):
        best = variance[taken:].argmax()[None] + taken
        pick = torch.full_like(best, step) if step < taken else best
        prior = (-0.5 * ((U - U[pick]) / lengthscale).square().sum(1)).exp()
        covariance = prior - factor[:step, pick][:, 0] @ factor[:step]
        factor[step] = covariance / (covariance[pick] + 0.01).sqrt()
        variance = (variance - factor[step].square()).index_fill(0, pick, -1.0)
        picks.append(pick - taken)
    return torch.cat(picks[taken:])
