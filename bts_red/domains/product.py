"""The domain for a product of axes: listed if it is small, and searched if not."""

import math
from collections.abc import Sequence

import torch

from bts_red.domains.axes import all_values, encode
from bts_red.domains.choices import Choices
from bts_red.domains.constraints import Constraints
from bts_red.domains.domain import Domain
from bts_red.domains.mixed import Mixed
from bts_red.domains.sparse import Sparse
from bts_red.factors.axis import Axis

_MAX_ENUMERATED = 20_000


def product_domain(axes: Sequence[Axis], constraints: Constraints, device: torch.device) -> Domain:
    """The domain in model inputs. `constraints` are on the axes' own values."""
    free = [axis for j, axis in enumerate(axes) if j not in constraints.fixed]
    if math.prod(float(axis.size) for axis in free) > _MAX_ENUMERATED:
        return (Sparse if constraints.sparse else Mixed)(axes, constraints, device)
    columns = [
        torch.tensor([constraints.fixed[j]], dtype=torch.float64).to(device)
        if j in constraints.fixed
        else all_values(axis, device)
        for j, axis in enumerate(axes)
    ]
    values = torch.cartesian_prod(*columns).reshape(-1, len(axes))
    allowed = constraints.hold(values)
    if not allowed.any():
        raise constraints.infeasible("the factors' values")
    return Choices(encode(axes, values[allowed]))
