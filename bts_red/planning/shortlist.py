"""The shortlist of the `"auto"` rule: Thompson picks and leaders, of which the best are booked."""

import numpy as np
import torch
from torch import Tensor

from bts_red.domains.domain import Domain
from bts_red.models.belief import Belief
from bts_red.models.exact import ExactPosterior
from bts_red.models.noise import KnownNoise
from bts_red.planning.budget import Budget
from bts_red.planning.ledger import Ledger
from bts_red.planning.lookahead import Shortlist, book_most_informative
from bts_red.planning.rule import Rule
from bts_red.sampling.objective import Goal

_LEADERS = 5  # tested conditions that join a shortlist


def looks_ahead(belief: Belief, budget: Budget, goal: Goal) -> bool:
    """Known noise, Mean-Var and the other rules for R² take every pick, as in the paper."""
    learned = isinstance(belief.mean, ExactPosterior) and not isinstance(belief.noise, KnownNoise)
    return learned and budget.effective_noise == "auto" and goal.omega == 1


def book_shortlist(
    ledger: Ledger,
    rule: Rule,
    picks: Tensor,
    belief: Belief,
    domain: Domain,
    goal: Goal,
    rng: np.random.Generator,
) -> None:
    """Book those of `picks` and the best tested conditions that teach most for their cost."""
    assert isinstance(belief.mean, ExactPosterior)
    num = len(picks)
    leaders = (goal.mean_weight * belief.mean.mean(belief.X)).topk(min(_LEADERS, len(belief.X)))
    X = rule.rounded(torch.cat([picks, belief.X[leaders.indices].double()]))
    host = rule.count(
        X,
        num,
        allowed=torch.cat([torch.ones_like(picks[:, 0]), domain.contains(X[num:]).double()]),
        mean=goal.mean_weight * belief.mean.mean(X),
        covariance=goal.beta**2 * belief.mean.covariance(X),
        noise=goal.beta**2 * belief.noise.estimate(X),
    )
    (rows,) = host.allowed.nonzero()
    moments = host.mean[rows], host.covariance[np.ix_(rows, rows)], host.noise[rows]
    book_most_informative(ledger, Shortlist(host.X[rows], host.n[rows], *moments), rng)
    for row in (ledger.booked(host.X[:num]) == 0).nonzero()[0]:
        ledger.add(host.X[row], int(host.n[row]))
