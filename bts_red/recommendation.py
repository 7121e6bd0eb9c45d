"""The best of the tested conditions."""

from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from bts_red._checks import InputError, check_option
from bts_red.data import sums_of
from bts_red.models.belief import Belief, NoiseArgument
from bts_red.sampling.objective import Goal

CRITERIA = ("posterior", "empirical", "lcb")


@dataclass(frozen=True, eq=False)
class Recommendation:
    """A tested condition, with the model's estimates there as scalar tensors in the user's units.

    Attributes:
        X: The condition, `d`.
        mean: The posterior mean of f.
        sem: The posterior standard deviation of f.
        noise_var: The variance of one replicate.
    """

    X: Tensor
    mean: Tensor
    sem: Tensor
    noise_var: Tensor


def recommend(
    model: Model,
    *,
    omega: float = 1.0,
    maximize: bool = True,
    criterion: str = "posterior",
    beta: float = 1.0,
    noise: NoiseArgument = None,
) -> Recommendation:
    """The tested condition with the best h = ω f - (1 - ω) σ².

    Args:
        model: A fitted `ReplicateGP`, or any single-output BoTorch GP.
        omega: ω, in [0, 1].
        maximize: False minimizes f; the variance is still penalized.
        criterion: `"posterior"` judges by the model's estimates, `"empirical"` by each condition's
            own mean and variance, and `"lcb"` by a lower confidence bound on h.
        beta: The number of standard deviations in that bound.
        noise: A callable that returns σ², or a BoTorch model of -σ². Defaults to the model's.

    Example:
        >>> best = recommend(model, omega=0.3)
        >>> best.X, best.mean, best.sem, best.noise_var
    """
    return best_tested(Belief.of(model, noise), Goal(omega, maximize, beta, beta), criterion)


@torch.no_grad()
def best_tested(
    belief: Belief, goal: Goal, criterion: str = "posterior", allowed: Tensor | None = None
) -> Recommendation:
    """`recommend`, among the tested conditions in the mask `allowed`."""
    check_option("criterion", criterion, CRITERIA)
    X = belief.X
    if criterion == "lcb":
        mean, variance = belief.mean.moments(X)
        score = goal.score(mean, belief.noise.upper_bound(X, goal.beta_noise).clamp_min(0))
        score = score - goal.omega * goal.beta * variance.sqrt()
    else:
        noise = belief.noise.estimate(X) if goal.omega < 1 else torch.zeros_like(X[:, 0])
        if criterion == "posterior":
            score = goal.score(belief.mean.mean(X), noise)
        elif (data := belief.data) is not None:
            # A single replicate has no variance of its own, and must not pass as noiseless.
            score = goal.score(
                sums_of(data).mean,
                (sums_of(data).squares / sums_of(data).dof).where(sums_of(data).dof > 0, noise),
            )
        else:
            raise InputError("`criterion` 'empirical' needs the data of a ReplicateGP as `model`.")
    if allowed is not None:
        score = score.masked_fill(~allowed, -torch.inf)
    best = X[score.argmax()[None]]
    mean, variance = belief.mean.moments(best)
    estimates = (mean, variance.sqrt(), belief.noise.estimate(best))
    return Recommendation(best[0], *(value[0].to(X.dtype) for value in estimates))
