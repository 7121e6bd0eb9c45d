"""Which of a shortlist of picks teach the most: the knowledge gradient, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bts_red.sampling.front import Frame
from bts_red.sampling.goal import Goal

_SCENARIOS = 128


class Channel(NamedTuple):
    """One GP that results inform, such as that of a mean or of a log variance, at `m` conditions.

    Attributes:
        covariance: Its posterior covariance.
        noise: The variance of what one replicate says of it.
        slopes: `scores x m`: how each score moves with it.
        shift: The variance of what all results of the round will share.
        kinship: The correlation between the round's replicates of one condition.
    """

    covariance: np.ndarray
    noise: np.ndarray
    slopes: np.ndarray
    shift: float = 0.0
    kinship: np.ndarray | float = 0.0


class Lookahead:
    """How much better the recommendation is expected to get with one more result.

    Picks already made have no results yet, so each is played out in a fixed set of scenarios.
    With several objectives, each scenario judges along its own ray, so the gain is in hypervolume.
    """

    def __init__(
        self, scores: np.ndarray, channels: Sequence[Channel], goal: Goal, rng: np.random.Generator
    ) -> None:
        self._channels, self._goal, self._rng, k = channels, goal, rng, goal.num_objectives
        # A last row and column hold the round's shift.
        self._covariances = [np.pad(channel.covariance, (0, 1)) for channel in channels]
        for covariance, channel in zip(self._covariances, channels):
            covariance[-1, -1] = channel.shift
        spread = np.sqrt(self._variances())
        # Scores are measured in their own doubt, so that float32 is enough.
        units = np.median(spread, 1) + 1e-3 * spread.max(1)
        self._units, zero = np.where(units > 0, units, 1.0), np.zeros(len(scores))
        zero[0] = scores[0].max()
        if k > 1:
            frame = Frame.around(scores, goal)
            zero[:k], self._units[:k] = frame.reference, frame.extent
            self._rays = (frame.rays(_SCENARIOS, rng) / frame.extent[:, None]).astype(np.float32)
        lead = ((scores - zero[:, None]) / self._units[:, None]).clip(-1e6, 1e6)
        self._floor = np.float32(np.quantile(lead[0], 0.1) - 1)  # the worth of nothing feasible
        self._scores = np.repeat(lead[..., None], _SCENARIOS, 2)
        quantiles = ndtri((np.arange(_SCENARIOS) + 0.5) / _SCENARIOS).astype(np.float32)
        self._booked = np.zeros(scores.shape[1])
        self._surprises = [rng.permutation(quantiles) for _ in channels]

    def gains(self, n: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The gain from its `n` replicates at each condition, or at those `among` them."""
        scores, variances = self._scores.astype(np.float32), self._variances()
        # scores x moved condition x tested condition x scenario
        moves = [
            self._moves(c, n, among).astype(np.float32)[..., None]
            for c in range(len(self._channels))
        ]
        futures = np.empty((*moves[0].shape[:3], _SCENARIOS), dtype=np.float32)
        futures[...] = scores[:, :, None]
        for move, surprise in zip(moves, self._surprises):
            for score in np.flatnonzero(move.any((1, 2, 3))):  # most channels bear on one score
                futures[score] += move[score] * surprise
        doubt = variances / self._units[:, None] ** 2
        left = (doubt[..., None, None] - np.square(moves).sum(0)).clip(0)
        worth = self._worth(futures, left)
        # What stays with the leader averages to no gain, so taking it out only removes noise.
        leader = self._worth(scores, doubt[..., None]).argmax(0)
        kept = worth[leader, :, np.arange(_SCENARIOS)].T
        return self._units[0] * (worth.max(0) - kept).mean(1, dtype=np.float64)

    def expect(self, pick: int, n: np.ndarray) -> None:
        """Take the replicates at condition `pick` as under way."""
        for c, channel in enumerate(self._channels):
            shift = self._shifts(c, n, slice(pick, pick + 1))[:, 0]
            move = channel.slopes * shift[:-1] / self._units[:, None]
            self._scores += move[..., None] * self._surprises[c]
            self._covariances[c] -= np.outer(shift, shift)
        self._booked[pick] += n[pick]
        self.reshuffle()

    def reshuffle(self) -> None:
        """Pair the scenarios with other surprises."""
        self._surprises = [self._rng.permutation(surprise) for surprise in self._surprises]

    def _worth(self, scores: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """What it is worth to recommend a condition with these estimates."""
        goal, k, worth = self._goal, self._goal.num_objectives, scores[0]
        if k > 1:
            worth = scores[0] / self._rays[0]
            for score, ray in zip(scores[1:k], self._rays[1:]):
                np.minimum(worth, score / ray, out=worth)
            worth = worth.clip(0) ** k
        if not goal.limits:
            return worth
        worth = worth + np.float32(0.01) if k > 1 else (worth - self._floor).clip(0)
        # Being sure enough is a step. It is made a ramp, so that progress towards it counts.
        sure = np.float32(ndtri(goal.probability))
        for slack, variance in zip(scores[k:], variances[k:]):
            ramp = slack * (0.5 / np.sqrt(variance + 1e-12)).astype(np.float32)
            ramp += np.float32(0.75 - sure / 2)
            worth *= ramp.clip(0, 1, out=ramp)
        return worth

    def _variances(self) -> np.ndarray:
        pairs = zip(self._channels, self._covariances)
        return np.sum(
            [c.slopes**2 * covariance.diagonal()[:-1].clip(0) for c, covariance in pairs], 0
        )

    def _moves(self, c: int, n: np.ndarray, among: np.ndarray | slice) -> np.ndarray:
        slopes = self._channels[c].slopes / self._units[:, None]
        return slopes[..., None] * self._shifts(c, n, among)[:-1]

    def _shifts(self, c: int, n: np.ndarray, among: np.ndarray | slice) -> np.ndarray:
        """A column for each of those results: how all means move when it is one sd high."""
        covariance, channel = self._covariances[c], self._channels[c]
        before, after = (
            k / (1 + np.maximum(k - 1, 0) * channel.kinship)
            for k in (self._booked, self._booked + n)
        )
        own, shift = covariance.diagonal(), covariance[-1]
        spread = np.maximum(own[:-1] + 2 * shift[:-1] + shift[-1], 0)
        spread += channel.noise / (after - before + 1e-12) + 1e-9 * own.max() + 1e-300
        return (covariance[:, :-1][:, among] + shift[:, None]) / np.sqrt(spread[among])
