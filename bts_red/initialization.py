"""The first round, before there is a model."""

from collections.abc import Mapping

from torch import Tensor

from bts_red._checks import check_integer, check_option
from bts_red._names import INITIAL_DESIGNS
from bts_red.allocation import ReplicationAllocator
from bts_red.batch import ReplicateBatch
from bts_red.domains.arguments import NonlinearConstraints, make_domain
from bts_red.domains.constraints import LinearConstraints
from bts_red.planning.budget import check_allocator
from bts_red.planning.initial import plan_initial_round


def gen_initial_batch(
    allocator: ReplicationAllocator,
    *,
    bounds: Tensor | None = None,
    choices: Tensor | None = None,
    method: str = "space-filling",
    num_conditions: int | None = None,
    fixed_features: Mapping[int, float] | None = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    nonlinear_inequality_constraints: NonlinearConstraints = None,
    seed: int | None = None,
) -> ReplicateBatch:
    """Spend one round's budget evenly over the domain.

    Args:
        allocator: The budget and its limits.
        method: `"space-filling"` spreads the conditions out. `"uncertainty"` takes each where a
            GP prior is least certain given the ones before, as the paper's theory assumes.
        num_conditions: At most this many conditions. Defaults to as many as the budget pays for
            with a fifth of the runs as repeats, or with `n_min` or half the setup cost each if that
            is more. Under the paper's rule each gets 2. For ω < 1, ask for half the budget.

    The other arguments are those of `gen_replicated_batch`.

    Example:
        >>> batch = gen_initial_batch(ReplicationAllocator(budget=50), bounds=bounds, seed=0)
    """
    check_allocator(allocator)
    check_option("method", method, INITIAL_DESIGNS)
    if num_conditions is not None:
        check_integer("num_conditions", num_conditions)
    constraints = (
        fixed_features,
        inequality_constraints,
        equality_constraints,
        nonlinear_inequality_constraints,
    )
    domain = make_domain(bounds, choices, *constraints)
    return plan_initial_round(allocator, domain, seed, method, num_conditions)
