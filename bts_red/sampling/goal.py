"""What is sought: scores that are linear in the responses' means and variances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bts_red._checks import check_number, check_option
from bts_red.models.belief import Beliefs


class Limit(NamedTuple):
    """`weights` times the `m` means and then the `m` variances must be at most `bound`."""

    weights: tuple[float, ...]
    bound: float


@dataclass(frozen=True)
class Goal:
    """What is maximized, and how far samples of f and of the noise stray from their means.

    Each objective scores h = ±ω f - (1 - ω) σ², and each limit scores its slack.

    Attributes:
        objectives: For each, its weight on each response.
        reference: For each objective, the h below which a condition is of no interest, or NaN.
        probability: How sure a recommendation must be to meet the limits.
    """

    omega: float = 1.0
    maximize: bool = True
    beta: float = 1.0
    beta_noise: float = 1.0
    objectives: tuple[tuple[float, ...], ...] = ((1.0,),)
    limits: tuple[Limit, ...] = ()
    reference: tuple[float, ...] | None = None
    probability: float = 0.95

    def __post_init__(self) -> None:
        object.__setattr__(self, "omega", check_number("omega", self.omega, high=1.0))
        object.__setattr__(self, "beta", check_number("beta", self.beta))
        object.__setattr__(self, "beta_noise", check_number("beta_noise", self.beta_noise))
        check_number("probability", self.probability, high=0.999, above=True)
        check_option("maximize", self.maximize, (True, False))

    @property
    def num_objectives(self) -> int:
        return len(self.objectives)

    @cached_property
    def matrix(self) -> np.ndarray:
        """`scores x 2m`: the objectives and then the limits, on the means and the variances."""
        weights = np.array(self.objectives) * (1 if self.maximize else -1)
        rows = np.hstack([self.omega * weights, (self.omega - 1) * weights**2])
        return np.vstack([rows, *(-np.array(limit.weights) for limit in self.limits)])

    @cached_property
    def offset(self) -> np.ndarray:
        return np.array([0.0] * self.num_objectives + [limit.bound for limit in self.limits])

    def referring_to(self, means: np.ndarray, beliefs: Beliefs) -> "Goal":
        """With the reference point at these values of the objectives, and at typical noise."""
        noise = torch.stack([belief.variance(belief.X).median() for belief in beliefs.each])
        penalty = self.matrix[: len(means), len(noise) :] @ noise.cpu().numpy()
        h = self.omega * (means if self.maximize else -means) + penalty
        return replace(self, reference=tuple(h.tolist()))

    def needs_variance(self, response: int) -> bool:
        return bool(self.matrix[:, len(self.objectives[0]) + response].any())

    @property
    def judges_noise(self) -> bool:
        return any(map(self.needs_variance, range(len(self.objectives[0]))))

    def mix(self, quantities: Sequence[Tensor | None], shifted: bool = True) -> list[Tensor]:
        """The scores from the `2m` quantities, where None stands for one that no score needs.

        Unless `shifted`, it leaves out the limits' bounds, as is right for gradients.
        """
        like = next(quantity for quantity in quantities if quantity is not None)
        scores = []
        for row, offset in zip(self.matrix.tolist(), self.offset.tolist()):
            terms = [q if w == 1 else w * q for w, q in zip(row, quantities) if w and q is not None]
            score = sum(terms[1:], terms[0]) if terms else torch.zeros_like(like)
            scores.append(score + offset if offset and shifted else score)
        return scores

    def estimate(self, beliefs: Beliefs, X: Tensor) -> Tensor:
        """`scores x m`: the scores of the posterior estimates at `m x d` points."""
        each = list(enumerate(beliefs.each))
        variances = [belief.variance(X) if self.needs_variance(j) else None for j, belief in each]
        return torch.stack(self.mix([*(belief.estimate(X) for _, belief in each), *variances]))


def score_moments(beliefs: Beliefs, goal: Goal, X: Tensor) -> tuple[Tensor, Tensor]:
    """The estimates of the scores at `m x d` points, and their standard deviations."""
    means, variances = map(list, zip(*(belief.moments(X) for belief in beliefs.each)))
    for j, belief in enumerate(beliefs.each):
        needed = goal.needs_variance(j)
        means.append(belief.variance(X) if needed else 0 * means[0])
        variances.append((belief.variance(X, 1.0) - means[-1]) ** 2 if needed else 0 * means[0])
    squares = torch.from_numpy(goal.matrix**2).to(X.device)
    return torch.stack(goal.mix(means)), (squares @ torch.stack(variances)).sqrt()
