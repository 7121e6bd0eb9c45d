"""What a sweep's residuals say to the next: whom to trust, where the means lie, and how noisy."""

from torch import Tensor

from bts_red.models.learning.censoring import next_stand_ins
from bts_red.models.learning.state import Working
from bts_red.models.learning.surprise import judge_rows
from bts_red.models.learning.sweep import Sweep

_LEAST_LUCK = 0.4  # of the factor on a cell's sd, whose linear rule would reach zero


def next_working(sweep: Sweep, judge: bool) -> Working:
    """Unless it may `judge`, every row keeps its trust."""
    evidence, solution, before = sweep.evidence, sweep.solution, sweep.working
    (latent, doubt), trust = sweep.points, before.trust
    latent = evidence.at_limits(sweep.family.link.towards(before.latent, latent), sweep.family)
    if judge:
        trust = judge_rows(sweep)
    fitted = sweep.cells.in_units(sweep.cells.z - sweep.error * solution.cell_alpha)
    sums, _ = evidence.cells(trust, sweep.family)
    skewness, kurtosis = _moments(sweep, trust, fitted)
    own = (1 - sweep.cells.known_error / (sweep.error + 1e-300)).clamp_min(0)  # the noise's share
    error = own * (sums.mean + sweep.cells.slope * sweep.cells.beyond - fitted).where(
        sums.n > 0, 0.0
    )
    # In skewed noise, replicates whose mean fell low also agree closely. That is no news of φ.
    luck = (1 + skewness / 2 * error / (sweep.variance + 1e-300).sqrt()).clamp_min(_LEAST_LUCK)
    squares = sums.squares / luck**2 + sums.n * error.square()
    dof = sums.dof + (own * sweep.error * solution.cell_precision).clamp(0, 1) * (sums.n > 0)
    worth = 2 / (kurtosis[None] - 1)
    return Working(trust, latent, doubt, squares, dof, worth, *next_stand_ins(sweep))


def _moments(sweep: Sweep, trust: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals' skewness and kurtosis: a normal's, but for what exceeds two errors."""
    runs = sweep.evidence.runs
    if runs.sample is not None:
        runs, trust = runs.at(runs.sample), trust[runs.sample]
    weight = trust * runs.single * (True if runs.side is None else runs.side[runs.cell] == 0)
    z = (runs.sums.mean - fitted[runs.cell]) / (sweep.variance + 1e-300).sqrt()[runs.cell]
    z, count = z.where(weight > 0, 0.0), weight.sum().clamp_min(1)
    z = z / (weight @ z.square() / count + 1e-300).sqrt()
    third, fourth = weight @ (z.square() * z) / count, weight @ z.square().square() / count
    skewness = third.sign() * (third.abs() - 2 * (6 / count).sqrt()).clamp_min(0)
    return skewness, (fourth - 2 * (24 / count).sqrt()).clamp_min(3)
