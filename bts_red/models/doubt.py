"""Doubt about the hyperparameters, as one rival: the most sceptical GP that the data allow.

A fit that is too smooth is sure of places that it has not seen, so it never goes there to find out.
The likelihood is flat and then steep in the directions that matter, which its curvature at the
optimum does not show. So they are searched: more roughness, and shorter lengthscales.
"""

from collections.abc import Iterable
from dataclasses import replace

from bts_red.models.exact import ExactPosterior

_ROUGHER = (0.03, 0.1, 0.3, 1.0, 3.0)  # as multiples of a typical mean's noise
_SHORTER = (1.3, 1.7, 2.3, 3.0)
_MAX_SEARCHED = 600  # conditions; more leave little doubt, and make the search slow
_NATS = (1.5, 3.0)  # what the rival may lose by the first search, and by both


def rival_of(gp: ExactPosterior) -> ExactPosterior:
    if len(gp.U) > _MAX_SEARCHED or gp.anonymous:
        return gp
    loss, typical = _loss(gp), gp.noise.median()

    def last_allowed(
        start: ExactPosterior, ladder: Iterable[ExactPosterior], nats: float
    ) -> ExactPosterior:
        for candidate in ladder:
            if _loss(candidate) > loss + nats:
                break
            start = candidate
        return start

    ladder = (replace(gp, roughness=gp.roughness + share * typical) for share in _ROUGHER)
    rough = last_allowed(gp, ladder, _NATS[0])
    ladder = (replace(rough, lengthscale=gp.lengthscale / factor) for factor in _SHORTER)
    return last_allowed(rough, ladder, _NATS[1])


def _loss(gp: ExactPosterior) -> float:
    return float(gp.residual @ gp.alpha / 2 + gp.cholesky.diagonal().log().sum())
