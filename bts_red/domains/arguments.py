"""From BoTorch's arguments to a domain."""

from collections.abc import Mapping

from torch import Tensor

from bts_red._checks import InputError
from bts_red._tensors import check_bounds, check_points
from bts_red.domains.box import Box
from bts_red.domains.choices import Choices
from bts_red.domains.constraints import Constraints, LinearConstraints
from bts_red.domains.domain import Domain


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
