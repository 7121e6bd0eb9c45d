"""How much better than the recommendation anything in the domain could still be."""

import math
from dataclasses import replace

import numpy as np
import torch

from bts_red._device import fetch
from bts_red._modes import no_grad
from bts_red._random import Stream
from bts_red.assessment.standing import Standing
from bts_red.domains.choices import Choices
from bts_red.domains.domain import Domain
from bts_red.sampling.fallback import NoPathsError
from bts_red.sampling.front import Frame
from bts_red.sampling.objective import ObjectivePaths
from bts_red.sampling.responses import draw_jointly

_PATHS = 128
_QUANTILE = 0.95
_FEWEST = 5  # tested conditions, unless they are all that there is


@no_grad()
def potential_gain(standing: Standing, domain: Domain, seed: int | None) -> float:
    """A bound on the regret that holds on 19 of 20 paths of the posterior.

    For one objective it is in the units of h. For several it is how far the front could still move
    in its worst direction, as a share of its extent. It is infinite while nothing is known to meet
    the limits, or while too little was tested to say.
    """
    beliefs, k = standing.beliefs, standing.goal.num_objectives
    goal = replace(standing.goal, beta=1.0, beta_noise=1.0)
    enough = min(_FEWEST, len(domain.X)) if isinstance(domain, Choices) else _FEWEST
    if not standing.eligible.any() or len(beliefs.X) < enough:
        return math.inf
    stream = Stream(seed, 2**30, beliefs.X.device)
    chosen = standing.points(standing.chosen).double()
    try:
        paths = ObjectivePaths(beliefs, goal, _PATHS, stream)
        tops = domain.maximize(paths, beliefs.X, stream)
    except NoPathsError:
        paths = ObjectivePaths(beliefs, goal, _PATHS, stream, draw_jointly)
        tops = domain.sample(1024, stream)
    leaders = standing.order[:64]
    others = torch.cat([tops, standing.points(leaders[standing.allowed[leaders]]).double()])
    scores = fetch(all=torch.stack(paths.scores(torch.cat([chosen, others]), rough=True))).all
    unit = np.ones(1) if k == 1 else Frame.around(standing.scores, goal).extent
    ours, theirs = np.split(scores[:k] / unit[:, None, None], [len(chosen)], axis=2)
    lead = np.full(theirs.shape[1:], np.inf)
    for column in range(len(chosen)):
        lead = np.minimum(lead, (theirs - ours[..., column, None]).max(0))
    lead[(scores[k:, :, len(chosen) :] < 0).any(0)] = 0
    return float(np.quantile(lead.max(1).clip(0), _QUANTILE))
