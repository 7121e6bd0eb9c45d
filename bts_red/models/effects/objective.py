"""The marginal likelihood of the mixed model, in which all its variances are fitted together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import pad

from bts_red._device import fetch
from bts_red._random import subset
from bts_red.models.effects.design import Design
from bts_red.models.effects.equations import Reduction, Solution
from bts_red.models.effects.terms import Term
from bts_red.models.gp.main_effects import MainEffects, main_priors, num_main
from bts_red.models.gp.marginal import FIRST_VARIANCE, Factorized
from bts_red.models.gp.newton import Evaluation
from bts_red.models.gp.priors import (
    LENGTHSCALE,
    MIN_NOISE,
    OUTPUTSCALE,
    ByBreadth,
    Hyper,
    LogNormal,
    Prior,
    hyperprior,
)

# A variance that the data cannot rule out must not be taken for nil. These modes lie above the
# usual estimates, so that each variance settles where the likelihood begins to object. Scatter that
# could be either goes mostly to the noise.
ROUGHNESS = INTERACTION = LogNormal(0.03, 3.5)
SHIFT = LogNormal(0.03, 4.0)
COVARIATE = LogNormal(1.0, 2.5)  # one that the user names is expected to matter
NOISE = LogNormal(1.0, 1.8)
# The kernel of all inputs together must be free to vanish, where main effects explain the response.
JOINT = ByBreadth(OUTPUTSCALE, LogNormal(0.7, 1.6))
# Blocks that differ much, such as sites or years, seldom move all conditions alike. A few repeated
# conditions cannot show that, so an interaction is expected to be this share of the shifts.
_INTERACTION_SHARE = 0.1
# With weak signals the most probable lengthscales are too long, and smooth the peaks away. Among
# many inputs some do next to nothing, and long ones must stay within reach.
LENGTH = ByBreadth(LogNormal(0.18, 0.7), LENGTHSCALE)
# Doubt about the parameters counts once for the means that it moves, and up to once more because
# the variance at the fitted ones falls short. The priors make up the rest.
_DOUBT_COUNTS = 1.25


class Parameters(NamedTuple):
    """The logs of the model's parameters, in standardized units.

    Attributes:
        f: Those of the GP, whose nugget is the roughness.
        main: Those of the main effects.
        noise: The typical variance of one replicate.
        shifts: For each kind of block, the variance of its shifts.
        interactions: For each kind, the variance of a condition's own response to a block.
        terms: For each term of place or covariate, the variance of its effects.
    """

    f: Hyper
    main: np.ndarray
    noise: float
    shifts: np.ndarray
    interactions: np.ndarray
    terms: np.ndarray = np.zeros(0)

    @classmethod
    def of(cls, theta: np.ndarray, dim: int, terms: int = 0) -> Parameters:
        noise = cls.place_of_noise(dim)
        blocks, rest = np.split(theta[noise + 1 :], [len(theta) - noise - 1 - terms])
        shifts, interactions = blocks.reshape(2, -1)
        main = theta[dim + 2 : noise]
        return cls(Hyper.of(theta, dim), main, float(theta[noise]), shifts, interactions, rest)

    @staticmethod
    def place_of_noise(dim: int) -> int:
        """In `theta`. The kernel's come before it, and the effects' after."""
        return dim + 2 + num_main(dim)

    @property
    def effects(self) -> np.ndarray:
        return np.concatenate([self.shifts, self.interactions, self.terms])

    @property
    def theta(self) -> np.ndarray:
        return np.concatenate([self.f.theta, self.main, [self.noise], self.effects])


def mixed_prior(
    U: Tensor,
    kinds: int,
    ties: np.ndarray | None,
    terms: Sequence[Term] = (),
    shares: np.ndarray | None = None,
) -> Prior:
    return hyperprior(
        U,
        ROUGHNESS,
        *main_priors(U.shape[1]),
        NOISE,
        *[SHIFT] * kinds,
        *[INTERACTION] * kinds,
        *(COVARIATE if term.name == "covariate" else SHIFT for term in terms),
        lengthscale=LENGTH,
        outputscale=JOINT,
        ties=ties,
        shares=shares,
    )


class Cells(NamedTuple):
    """Each cell's standardized value `z`, whose error has the variance `known` + noise × `shape`.

    `squares` and `dof` are of its replicates around their mean, in units of that noise.
    """

    z: Tensor
    known: Tensor
    shape: Tensor
    squares: Tensor
    dof: Tensor


class _Terms(NamedTuple):
    """An evaluation with what it was made of. The last three have a column for each V′ P z."""

    evaluation: Evaluation
    solution: Solution
    alone: Tensor
    direct: Tensor
    means: Tensor
    alpha: Tensor


@dataclass(frozen=True, eq=False)
class MixedLikelihood:
    """The objective at conditions `U`, where f's overall level has the prior variance `level`.

    That variance is large, which makes this the restricted likelihood.
    """

    kernel: str
    U: Tensor
    design: Design
    cells: Cells
    level: float
    prior: Prior
    first_noise: float = 0.0

    @property
    def start(self) -> np.ndarray:
        modes = Parameters.of(self.prior.mode, self.U.shape[1], self.design.terms)
        first = np.full(self.design.kinds, FIRST_VARIANCE)
        f = modes.f._replace(nugget=FIRST_VARIANCE)
        return modes._replace(f=f, noise=self.first_noise, shifts=first, interactions=first).theta

    def on_at_most(self, count: int) -> MixedLikelihood:
        if len(self.U) <= count:
            return self
        kept = subset(len(self.U), count, self.U.device)
        design, cells = self.design.of_conditions(kept)
        columns = Cells._make(column[cells] for column in self.cells)
        return replace(self, U=self.U[kept], design=design, cells=columns)

    def __call__(self, theta: np.ndarray) -> Evaluation:
        return self._evaluate(theta).evaluation

    def inflation(self, theta: np.ndarray) -> float:
        """The factor by which doubt about the parameters raises the posterior variance of f.

        Moving them within their own errors moves the fitted means. The factor is for an average
        tested condition.
        """
        found, solution, alone, direct, means, alpha = self._evaluate(theta)
        if math.isinf(found.loss):
            return 1.0
        moves = pad(direct, (0, len(theta) - direct.shape[1])) - means + alone[:, None] * alpha
        variance, at = (
            solution.latent(alone, self.design.of_shifts(False))[1],
            self.design.condition,
        )
        variance = torch.zeros_like(alone).index_put((at,), variance)
        moves = fetch(by=moves.T @ (moves / alone[:, None]) / (variance / alone).sum()).by
        free = self.prior.free
        doubt = free @ np.linalg.solve(free.T @ found.curvature @ free, free.T)
        return 1 + _DOUBT_COUNTS * float((doubt * moves).sum())

    def _evaluate(self, theta: np.ndarray) -> _Terms:
        design, cells, dim = self.design, self.cells, self.U.shape[1]
        scales = torch.from_numpy(np.exp(theta)).to(self.U.device)
        at_noise = Parameters.place_of_noise(dim)
        outputscale, roughness, noise = scales[dim], scales[dim + 1], scales[at_noise]
        variances = scales[at_noise + 1 :]
        interactions = variances[design.kinds : 2 * design.kinds]
        main = MainEffects.of(Parameters.of(theta, dim, design.terms).main, self.U.device)
        features = main.features(self.U)
        error = noise * cells.shape
        reduction = Reduction.of(
            design, cells.z, (cells.known + error).addmv(design.in_cell, interactions)
        )
        alone = (1 / reduction.mass + MIN_NOISE).addmv(design.in_condition, interactions)
        erratic = main.roughness(features)
        diagonal = alone + roughness + erratic
        Z = (self.U - 0.5) / scales[:dim]
        K = Factorized.of(self.kernel, Z, outputscale, diagonal, self.level, features)
        solution = Solution(reduction, variances, K.inverse.matmul, K.inverse.diagonal())
        alpha, cell_alpha, precision = solution.alpha, solution.cell_alpha, K.inverse

        # For each parameter, V′ P z and tr(P V′): first those that act on whole conditions.
        mean, rank, failed = reduction.mean, Z.new_full((), len(Z)), K.failed
        if solution.has_effects:
            gain = solution.through @ solution.covariance
            precision = precision.addmm(gain, solution.through.T, alpha=-1)
            mean, rank = (
                mean - reduction.share @ solution.effects,
                rank - (gain * reduction.share).sum(),
            )
            failed = failed + solution.root[1]
        own = precision.diagonal()
        by_length, length_traces = K.lengthscale_terms(alpha, precision)
        by_main = features * (alpha @ features)
        main_traces = (features * (precision @ features)).sum(0)
        joint = mean - diagonal * alpha - self.level * alpha.sum() - by_main.sum(1)
        joint_trace = rank - own @ diagonal - self.level * precision.sum() - main_traces.sum()
        of_conditions = torch.cat(
            [
                outputscale * by_length,
                torch.stack([joint, roughness * alpha], 1),
                by_main @ main.owner + (erratic * alpha)[:, None] * main.of_layers,
            ],
            1,
        )
        of_cells = (error * cell_alpha)[:, None]
        traces = [
            outputscale * length_traces,
            torch.stack([joint_trace, roughness * own.sum()]),
            main_traces @ main.owner + (erratic @ own) * main.of_layers,
            (error @ solution.cell_precision)[None],
        ]
        if solution.has_effects:
            by_effect, effect_traces = self._effect_terms(solution, own, interactions)
            of_cells = torch.cat([of_cells, by_effect], 1)
            traces.append(effect_traces)

        information, *response = solution.response(of_conditions, of_cells)
        twice = fetch(
            loss=K.log_determinant + solution.deviance(),
            gradient=torch.cat(traces) - torch.cat([alpha @ of_conditions, cell_alpha @ of_cells]),
            information=information,
            failed=failed,
            squares=cells.squares.sum() / noise,
            dof=cells.dof.sum(),
        )
        # Replicates within cells bear on the noise alone.
        twice.loss = twice.loss + twice.squares + twice.dof * theta[at_noise]
        twice.gradient[at_noise] += twice.dof - twice.squares
        twice.information[at_noise, at_noise] += (twice.dof + twice.squares) / 2
        self._expect_interactions(theta, twice)
        return _Terms(
            Evaluation.of(theta, self.prior, twice), solution, alone, of_conditions, *response
        )

    def _expect_interactions(self, theta: np.ndarray, twice: SimpleNamespace) -> None:
        """Add 2 log(1 + expected / interaction) for each kind: two degrees of freedom at most."""
        kinds, first = self.design.kinds, Parameters.place_of_noise(self.U.shape[1]) + 1
        contrast = np.eye(kinds, len(theta), first) - np.eye(kinds, len(theta), first + kinds)
        shortfall = contrast @ theta + math.log(_INTERACTION_SHARE)
        twice.loss = twice.loss + 2 * np.logaddexp(shortfall, 0).sum()
        twice.gradient += 2 * expit(shortfall) @ contrast
        twice.information += 2 * (contrast.T * expit(shortfall) * expit(-shortfall)) @ contrast

    def _effect_terms(
        self, solution: Solution, own: Tensor, interactions: Tensor
    ) -> tuple[Tensor, Tensor]:
        """V′ P z and tr(P V′) for the variances of the effects."""
        design, around = self.design, (self.design.kinds, self.design.terms)
        in_cell, in_condition = design.in_cell * interactions, design.in_condition * interactions
        shared = (in_condition * solution.alpha[:, None])[design.condition]
        pushed = in_cell * solution.cell_alpha[:, None] + shared
        traces = solution.cell_precision @ in_cell + own @ in_condition
        learned = 1 - (solution.covariance * design.prior_precision(solution.variances)).sum(1)
        return (
            design.spread(design.component * solution.effects[:, None]) + pad(pushed, around),
            learned @ design.component + pad(traces, around),
        )
