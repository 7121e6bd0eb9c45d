"""The cells on the latent scale, where the model is a linear mixed model.

Near a point η, the link is taken as straight: a cell with the mean y has the working value
η + (y - μ(η)) / μ′(η), and a weight that follows from the fitted mean and not from its own.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from bts_red._device import fetch
from bts_red._pooling import Sums
from bts_red.models.effects.design import Design
from bts_red.models.learning.evidence import Evidence
from bts_red.models.learning.state import Working
from bts_red.models.likelihood.family import Family


class Scaling(NamedTuple):
    """The latent means' `offset` and `scale`, and the runs' `spread` in that scale."""

    offset: float
    scale: float
    spread: float

    @classmethod
    def of(cls, evidence: Evidence, family: Family, trust: Tensor, cells: Sums) -> Scaling:
        runs, sums = evidence.runs, evidence.runs.by_condition(trust)
        means, finer = (family.interior(each) for each in (sums, cells))
        seen, filled = ((each.n > 0) / (each.n > 0).sum().double() for each in (sums, cells))
        offset, stretch = seen @ means, family.link.slope(means) ** 2
        if evidence.known is None:
            noise = (cells.squares / stretch[runs.condition]).sum() / cells.dof.sum().clamp_min(1)
        else:
            noise = (evidence.known.estimate(runs.X) / stretch).median()
        within = noise * cells.dof.sum() / cells.n.sum()
        least = noise * seen @ (1 / sums.n.clamp_min(1))
        host = fetch(
            offset=offset,
            sd=(seen @ (means - offset).square()).maximum(least).sqrt(),
            spread=(filled @ (finer - offset).square() + within).sqrt(),
        )
        # A spread that is only the rounding of equal values is no scale.
        scale = float(host.sd) if host.sd > 1e-14 * abs(host.offset) else 1.0
        return cls(float(host.offset), scale, max(float(host.spread) / scale, 1.0))


class Linearized(NamedTuple):
    """Each tensor has an entry for each cell.

    Attributes:
        sums: The trusted results, of which replicates may be `copies`.
        point: The standardized latent value at which the link is taken as straight.
        mean: The link's mean there.
        slope: The user's units in one standardized unit there.
        design: The effects, as they act on the working values.
    """

    sums: Sums
    copies: float
    scaling: Scaling
    point: Tensor
    mean: Tensor
    slope: Tensor
    design: Design

    @classmethod
    def of(cls, evidence: Evidence, family: Family, working: Working) -> Linearized:
        sums, copies = evidence.cells(working.trust, family)
        scaling, design = Scaling.of(evidence, family, working.trust, sums), evidence.design
        mean, slope = family.linearize(working.latent, working.doubt)
        if not family.shifts_inside:
            gain = family.shift_slope(slope) / slope
            design = design.scaled(gain.new_zeros(design.size).index_put((design.condition,), gain))
        point = (working.latent - scaling.offset) / scaling.scale
        return cls(sums, copies, scaling, point, mean, scaling.scale * slope, design)

    @property
    def z(self) -> Tensor:
        """The standardized working values."""
        return self.point + ((self.sums.mean - self.mean) / self.slope).where(self.sums.n > 0, 0.0)

    def in_units(self, z: Tensor, cell: Tensor | slice = slice(None)) -> Tensor:
        """Working values of each `cell`, back along the straight line to the user's units."""
        return self.mean[cell] + self.slope[cell] * (z - self.point[cell])
