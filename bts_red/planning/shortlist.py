"""The shortlist of the `"auto"` rule: Thompson picks and leaders, of which the best are booked."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from bts_red.domains.domain import Domain
from bts_red.models.belief import Belief, Beliefs
from bts_red.models.exact import ExactPosterior
from bts_red.models.noise import LogNoise
from bts_red.planning.budget import Budget
from bts_red.planning.leaders import leaders
from bts_red.planning.ledger import Ledger
from bts_red.planning.lookahead import Channel, Lookahead
from bts_red.planning.rule import Rule
from bts_red.sampling.goal import Goal

# The rest of the budget goes to the other Thompson picks, which explore more.
_MAX_PICKS, _RESERVE = 24, 0.15
_RIVAL_WEIGHT = 0.3


def looks_ahead(beliefs: Beliefs, budget: Budget) -> bool:
    """The other rules for R² take every pick, as in the paper."""
    fast = all(isinstance(belief.mean, ExactPosterior) for belief in beliefs.each)
    return fast and budget.effective_noise == "auto"


def book_shortlist(
    ledger: Ledger,
    rule: Rule,
    picks: Tensor,
    beliefs: Beliefs,
    domain: Domain,
    goal: Goal,
    rng: np.random.Generator,
) -> None:
    """Book those of `picks` and the best tested conditions that teach most for their cost."""
    X = rule.rounded(torch.cat([picks, leaders(beliefs, goal, domain)]))
    host, lookahead = look_ahead(X, len(picks), rule, beliefs, goal, rng)
    book_most_informative(ledger, host, lookahead, _MAX_PICKS, _RESERVE * ledger.budget)
    for row in (ledger.booked(host.X[: len(picks)]) == 0).nonzero()[0]:
        ledger.add(host.X[row], int(host.n[row]))


def look_ahead(
    X: Tensor, num_picks: int, rule: Rule, beliefs: Beliefs, goal: Goal, rng: np.random.Generator
) -> tuple[SimpleNamespace, Lookahead]:
    """The conditions `X` with their counts on the host, and what results there would teach."""
    columns, parts = zip(*_channels(X, beliefs, goal))
    covariance, noise, slope, shift = map(torch.stack, zip(*parts))
    host = rule.count(
        X,
        num_picks,
        scores=goal.estimate(beliefs, X),
        risk=beliefs.failures.excess(X),
        covariance=covariance,
        noise=noise,
        slope=slope,
        shift=shift,
    )
    slopes = [np.outer(goal.matrix[:, column], row) for column, row in zip(columns, host.slope)]
    kinships = [beliefs.each[column % len(beliefs.each)].kinship for column in columns]
    channels = list(map(Channel, host.covariance, host.noise, slopes, host.shift, kinships))
    return host, Lookahead(host.scores, channels, goal, rng)


def book_most_informative(
    ledger: Ledger, host: SimpleNamespace, lookahead: Lookahead, most: int, reserve: float = 0
) -> None:
    """Book the condition with the largest gain for its cost, up to `most` times."""
    for _ in range(most):
        booked = ledger.booked(host.X)
        n = np.minimum(host.n.clip(ledger.n_min), ledger.cap - booked)
        cost = n.clip(1) + ledger.setup_cost * (booked == 0)
        # The picks that promise most are often those just past where runs start to fail.
        worth = np.where(n > 0, lookahead.gains(n.clip(1)) * (1 - host.risk) ** 8 / cost, 0)
        best = int(worth.argmax())
        if worth[best] <= 0 or ledger.closed or ledger.room() <= reserve:
            return
        ledger.add(host.X[best], int(n[best]))
        lookahead.expect(best, n.clip(1))


def _channels(X: Tensor, beliefs: Beliefs, goal: Goal) -> Iterator[tuple[int, tuple[Tensor, ...]]]:
    """For each GP that bears on the goal, its column in the goal's matrix and its `Channel`."""
    for j, belief in enumerate(beliefs.each):
        assert isinstance(belief.mean, ExactPosterior)
        covariance, noise = belief.mean.covariance(X), belief.variance(X, working=True)
        rival = belief.sceptical.mean
        gap = rival.mean(X) - belief.mean.mean(X)
        covariance = covariance.lerp(rival.covariance(X) + gap.outer(gap), _RIVAL_WEIGHT)
        shift = 0 * noise[0] if belief.shifts is None else belief.shifts.variance[0]
        slope = _flattest_slope(belief, X, covariance.diagonal())
        yield j, (covariance, noise, goal.beta * slope, shift)
        if goal.needs_variance(j) and isinstance(belief.noise, LogNoise):  # noqa: SIM102
            if isinstance(log := belief.noise.posterior, ExactPosterior):
                slope = goal.beta_noise * belief.variance(X)
                yield len(beliefs.each) + j, (log.covariance(X), 0 * noise + 3, slope, 0 * shift)


def _flattest_slope(belief: Belief, X: Tensor, variance: Tensor) -> Tensor:
    """A straight line at a tail's own slope would promise gains that the warp cannot give."""
    if belief.warp is None:
        return torch.ones_like(variance)
    inward = belief.mean.mean(X) - belief.warp.sign * variance.clamp_min(0).sqrt()
    return belief.warp.expand(inward)[1]
