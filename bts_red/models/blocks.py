"""Random effects of blocks, reduced exactly to one row for each condition.

A condition's mean carries a mix of the effects of its blocks. The differences between its rows
say something of the effects and nothing of f, so they are summed up apart, in a k x k matrix.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import fdtri
from torch import Tensor

from bts_red._device import fetch
from bts_red._pooling import Sums, pool, total
from bts_red.models.exact import ExactPosterior
from bts_red.models.results import Results

_RATIOS = np.append(0.0, np.geomspace(0.01, 1e8, 61))  # of a block's variance to the noise's
_KINSHIP_LEVEL = 0.002  # the chance of finding replicates alike when they are not
_IDENTICAL = 8  # degrees of freedom, from which equal replicates are no coincidence
_EVIDENCE = 1.5  # nats that a shift must gain before it is taken out of the noise


class BlockDesign(NamedTuple):
    """How `k` blocks bear on `n` conditions.

    Attributes:
        share: `n x k`, each block's share in each condition's mean.
        information: `k x k`, the precision of the effects from differences within conditions.
        score: `k`, that precision times their estimate.
        kind: `k x kinds`, which variance each effect has.
    """

    share: Tensor
    information: Tensor
    score: Tensor
    kind: Tensor

    @classmethod
    def of(cls, results: Results, precision: Tensor, scale: float = 1.0) -> BlockDesign:
        """From the `precision` of one replicate at each condition, in units of `scale`."""
        group, size, k = results.group, results.size, len(results.labels)
        columns = [results.block[:, kind] for kind in range(results.block.shape[1])]
        n, count = results.weight, total(results.weight, group, size)
        share = sum(total(n, group * k + b, size * k) for b in columns)
        share = torch.as_tensor(share).reshape(size, k) / count[:, None]
        weight = n * precision[group]
        pairs = sum(total(weight, a * k + b, k * k) for a in columns for b in columns)
        information = torch.as_tensor(pairs).reshape(k, k)
        information = information - share.T @ (share * (count * precision)[:, None])
        deviation = (results.sums.mean - results.pooled.mean[group]).where(~results.wild, 0.0)
        score = sum(total(weight * deviation / scale, b, k) for b in columns)
        kind = torch.stack([total(n, b, k) > 0 for b in columns], 1).double()
        return cls(share, information, torch.as_tensor(score), kind)

    def prior(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The effects' mean given the differences alone, and a root of their covariance."""
        precision = self.information + (self.kind @ variances).reciprocal().diag()
        lower, eye = torch.linalg.cholesky_ex(precision).L, torch.ones_like(self.score).diag()
        root = torch.linalg.solve_triangular(lower.mT, eye, upper=True)
        return root @ (self.score @ root), root


class Shifts(NamedTuple):
    """The posterior of the block effects, and the `variance` of each kind, in working units."""

    labels: Tensor
    mean: Tensor
    covariance: Tensor
    variance: Tensor
    share: Tensor

    @classmethod
    def of(
        cls, design: BlockDesign, labels: Tensor, variances: Tensor, posterior: ExactPosterior
    ) -> Shifts:
        mean, root = design.prior(variances)
        loadings = design.share @ root
        mean = mean + root @ (posterior.alpha @ loadings)
        covariance = root @ (root.mT - loadings.mT @ posterior.solve(loadings) @ root.mT)
        scale = posterior.scale
        return cls(labels, scale * mean, scale**2 * covariance, scale**2 * variances, design.share)

    @property
    def level_variance(self) -> Tensor:
        """The variance of the average effect, which every estimate of f shares."""
        weights = self.share.mean(0)
        return weights @ self.covariance @ weights

    def within_conditions(self, results: Results) -> tuple[Tensor, Tensor]:
        """The mean and variance of each row's shift, less that of its condition's mean."""
        group, block = results.group, results.block
        mixed = self.share @ self.covariance
        mean = self.mean[block].sum(1) - (self.share @ self.mean)[group]
        variance = self.covariance[block[:, :, None], block[:, None, :]].sum((1, 2))
        variance = variance - 2 * mixed[group[:, None], block].sum(1)
        return mean, (variance + (mixed * self.share).sum(1)[group]).clamp_min(0)


def discounted(results: Results) -> Results:
    """The results, counted for less if replicates of a condition in one block resemble each other.

    That happens where conditions respond differently to blocks, or where one preparation serves all
    of a round's replicates. With a correlation ρ, n of them are worth n / (1 + (n - 1) ρ).
    """
    if not len(results.labels):
        return results
    keys = results.group * len(results.labels) + results.block[:, 0]
    distinct, cell = keys.unique(return_inverse=True)
    cells = pool(results.sums.at(results.trusted), cell[results.trusted], len(distinct))
    # Each cell counts once, so that a few large ones do not decide.
    count, rows = cells.n[cell].clamp_min(1), total((~results.wild).double(), cell, len(distinct))
    share, zeros = results.sums.n / count, torch.zeros_like(count)
    once = Sums(share, cells.mean[cell], zeros, 1 / rows[cell].clamp_min(1) - 1)
    between = without_shifts(replace(results, sums=once), evidence=0.0)
    # What the noise alone would make of it, judged where it is measured: at these conditions.
    owner, size = distinct // len(results.labels), results.size
    squares, dof = total(cells.squares, owner, size), total(cells.dof, owner, size)
    typical = (squares + 2 * squares.sum() / dof.sum().clamp_min(1)) / (dof + 2)
    typical = typical.maximum(results.regional)  # an accident in one round is no resemblance
    inverse = total((cells.n > 0) / cells.n.clamp_min(1), owner, size) / between.n.clamp_min(1)
    host = fetch(
        seen=between.squares.sum(),
        expected=(between.dof * typical * inverse).sum(),
        noise=(between.dof * typical).sum(),
        dofs=torch.stack([between.dof.sum(), dof.sum()]),
        within=squares.sum(),
        overall=results.pooled.squares.sum(),
    )
    if host.dofs[1] >= _IDENTICAL and host.within < 1e-12 * host.overall:
        kinship = 1.0  # a shift could explain all differences, but must not pass for certainty
    elif host.dofs.min() > 0.5 and host.seen > host.expected * fdtri(
        *host.dofs, 1 - _KINSHIP_LEVEL
    ):
        kinship = float((host.seen - host.expected) / (host.seen - host.expected + host.noise))
    else:
        return results
    worth = 1 / (1 + (count - 1) * kinship)
    # `pool` adds up dof + 1: one for each cell, and what is still told by the spread inside it.
    dof = (1 + worth * (1 - kinship) * cells.dof[cell]) / rows[cell].clamp_min(1) - 1
    sums = Sums(results.sums.n * worth, results.sums.mean, results.sums.squares * worth, dof)
    return replace(results, sums=sums, kinship=kinship)


def without_shifts(results: Results, evidence: float = _EVIDENCE) -> Sums:
    """Each condition's sums once the blocks' shifts are out, so that they do not pass as noise.

    The noise is not known yet, so the shifts come from restricted maximum likelihood with one
    noise level.
    """
    sums = results.pooled
    if not len(results.labels):
        return sums
    design = BlockDesign.of(results, torch.ones_like(sums.n))
    host = fetch(
        information=design.information,
        score=design.score,
        squares=sums.squares.sum(),
        dof=sums.dof.sum(),
    )
    if host.squares == 0:
        return sums
    strength, axes = np.linalg.eigh(host.information)
    strength, score = strength.clip(0), host.score @ axes
    gain = _RATIOS[:, None] / (1 + _RATIOS[:, None] * strength)
    left = (host.squares - gain @ score**2).clip(1e-12 * host.squares)
    loss = (np.log1p(_RATIOS[:, None] * strength).sum(1) + host.dof * np.log(left)) / 2
    best = int((loss + evidence * (_RATIOS > 0)).argmin())
    if best == 0:
        return sums
    effects = torch.from_numpy(axes @ (gain[best] * score)).to(sums.n.device)
    squares = results.pool(results.sums.mean - effects[results.block].sum(1)).squares
    # The shifts use up degrees of freedom, of the conditions that span several blocks.
    spanning = (sums.dof > 0) * (design.kind.shape[1] - design.share.square().sum(1)).clamp_min(0)
    used = float(gain[best] @ strength) * spanning / spanning.sum().clamp_min(1e-9)
    return sums._replace(squares=squares, dof=(sums.dof - used).maximum(0.1 * sums.dof))
