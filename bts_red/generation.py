"""A round of BTS-RED: Thompson samples pick the conditions, and the allocator counts."""

import math
from collections.abc import Mapping

import torch
from botorch.models.model import Model
from torch import Tensor

from bts_red._checks import InputError, check_bounds, check_points
from bts_red._device import chunk_rows
from bts_red._random import Stream
from bts_red._round import Allocation, next_round
from bts_red.allocation import ReplicationAllocator
from bts_red.batch import ReplicateBatch
from bts_red.models.belief import Belief, NoiseArgument
from bts_red.models.exact import ExactPosterior
from bts_red.models.noise import KnownNoise
from bts_red.sampling.box import Box
from bts_red.sampling.choices import Choices
from bts_red.sampling.constraints import Constraints, LinearConstraints
from bts_red.sampling.domain import Domain
from bts_red.sampling.fallback import NoPathsError
from bts_red.sampling.objective import Goal, ObjectivePaths, sample_objective_jointly

_FIRST_BLOCK = 32  # paths; R² and with it the cost of a pick are not known before
_LONGEST_SHORTLIST = 64
_JOINT_CANDIDATES = 2048


def gen_replicated_batch(
    model: Model,
    allocator: ReplicationAllocator,
    *,
    bounds: Tensor | None = None,
    choices: Tensor | None = None,
    omega: float = 1.0,
    maximize: bool = True,
    beta: float = 1.0,
    noise: NoiseArgument = None,
    fixed_features: Mapping[int, float] | None = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    X_pending: Tensor | None = None,
    previous: ReplicateBatch | None = None,
    seed: int | None = None,
) -> ReplicateBatch:
    """Choose the conditions of the next round, and how often to repeat each.

    Args:
        model: A fitted `ReplicateGP`, or any single-output BoTorch GP.
        allocator: The budget and the replication rule.
        bounds: A `2 x d` box to search. Give this or `choices`.
        choices: `m x d` conditions to choose from.
        omega: ω in h = ω f - (1 - ω) σ². Below 1, it prefers reproducible conditions.
        maximize: False minimizes f; the variance is still penalized.
        beta: β, which scales each sample's deviation from the posterior mean.
        noise: A callable that returns σ², or a BoTorch model of -σ². Defaults to the model's.
        fixed_features: Inputs to hold, as `{index: value}`.
        inequality_constraints: `(indices, coefficients, rhs)`, each meaning
            `x[indices] @ coefficients >= rhs`.
        equality_constraints: The same, with `==`.
        X_pending: `p x d` replicates that are running, one row each.
        previous: The last round's batch, for its carry-over and its number.
        seed: With the round's number, it fixes the draws. None gives fresh ones.

    Returns:
        A batch in the dtype of `bounds` or `choices`, on the model's device.

    Example:
        >>> batch = gen_replicated_batch(model, allocator, bounds=bounds, previous=batch, seed=0)
        >>> X_run = batch.X.repeat_interleave(batch.n, dim=0)
    """
    check_allocator(allocator)
    goal = Goal(omega, maximize, beta, allocator.beta_noise)
    belief = Belief.of(model, noise)
    constraints = (fixed_features, inequality_constraints, equality_constraints)
    domain = make_domain(bounds, choices, *constraints, like=belief.X)
    return plan_round(belief, allocator, domain, goal, X_pending, previous, seed)


def check_allocator(allocator: ReplicationAllocator) -> None:
    if not isinstance(allocator, ReplicationAllocator):
        raise InputError(f"`allocator` must be a ReplicationAllocator, got {allocator!r:.80}.")


def make_domain(
    bounds: Tensor | None,
    choices: Tensor | None,
    fixed_features: Mapping[int, float] | None = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    like: Tensor | None = None,
) -> Domain:
    """The domain that the arguments describe, with the dimension and device of `like`."""
    if (bounds is None) == (choices is None):
        received = "neither" if bounds is None else "both"
        raise InputError(f"Give exactly one of `bounds` and `choices`, got {received}.")
    dim = None if like is None else like.shape[1]
    given = check_points("choices", choices, dim) if bounds is None else check_bounds(bounds, dim)
    given = given if like is None else given.to(like.device)
    constraints = Constraints.parse(
        given.shape[1], fixed_features, inequality_constraints, equality_constraints
    )
    return Choices(given, constraints) if bounds is None else Box(given, constraints)


@torch.no_grad()
def plan_round(
    belief: Belief,
    allocator: ReplicationAllocator,
    domain: Domain,
    goal: Goal,
    X_pending: Tensor | None,
    previous: ReplicateBatch | None,
    seed: int | None,
) -> ReplicateBatch:
    """Maximize blocks of sample paths until the budget is spent."""
    device = belief.X.device
    belief = belief.expecting(X_pending)
    stream = Stream(seed, next_round(previous), device)
    survey = domain.survey(stream) if isinstance(belief.noise, KnownNoise) else None
    allocation = Allocation(allocator, belief, domain, previous, survey, goal.omega < 1)
    carried = None if previous is None else previous.carry_X
    if carried is not None and domain.contains(carried.to(device)[None]):
        allocation.carry_over()

    ledger = allocation.ledger
    largest_block = max(chunk_rows(32 * (512 + belief.X.shape[1] ** 2), device) // 2, _FIRST_BLOCK)
    most = math.ceil(ledger.room() / (ledger.n_min + ledger.setup_cost))
    num = min(max(most, 1), _FIRST_BLOCK)
    if _looks_ahead(belief, allocator, goal) and not ledger.closed:
        picks = _pick(
            belief, domain, goal, min(max(most, _FIRST_BLOCK), _LONGEST_SHORTLIST), stream, None
        )
        allocation.add_most_informative(picks, goal, stream.host)
    while not ledger.closed:
        room = ledger.room()
        avoid = torch.from_numpy(ledger.full).to(device) if len(ledger.full) else None
        allocation.add(_pick(belief, domain, goal, num, stream, avoid))
        spent = room - ledger.room()
        if spent == 0:  # every condition within reach is at n_max
            break
        num = min(math.ceil(1.2 * ledger.room() * num / spent) + 1, largest_block)
    return allocation.finish()


def _looks_ahead(belief: Belief, allocator: ReplicationAllocator, goal: Goal) -> bool:
    """Known noise, Mean-Var and the other rules for R² take every pick, as in the paper."""
    learned = isinstance(belief.mean, ExactPosterior) and not isinstance(belief.noise, KnownNoise)
    return learned and allocator.effective_noise == "auto" and goal.omega == 1


def _pick(
    belief: Belief, domain: Domain, goal: Goal, num: int, stream: Stream, avoid: Tensor | None
) -> Tensor:
    try:
        paths = ObjectivePaths(belief, goal, num, stream)
    except NoPathsError:
        candidates = domain.sample(_JOINT_CANDIDATES, stream)
        values = sample_objective_jointly(belief, goal, candidates, num, stream)
        if avoid is not None:
            values = values.masked_fill(domain.matches(candidates, avoid), -torch.inf)
        return candidates[values.argmax(1)]
    return domain.maximize(paths, belief.X, stream, avoid)
