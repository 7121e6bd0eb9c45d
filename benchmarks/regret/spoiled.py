"""Problems whose data are as experiments really produce them."""

import numpy as np

from benchmarks.regret.problem import Finite

SPOILERS = ("drift", "typos", "dead")


class Spoiled(Finite):
    """A clean problem whose results suffer one of `SPOILERS`. The truth stays.

    Drift shifts each round by a normal draw with the sd of the true means. Typos multiply 2% of
    values by 10. Dead wells put 5% of values two of those sds below the worst mean.
    """

    def __init__(self, clean: Finite, how: str, seed: int) -> None:
        super().__init__(clean.choices, clean.mean, clean.var)
        self._clean, self._how, self._shift = clean, how, 0.0
        self._rng = np.random.default_rng([seed, 3])  # the clean draws stay paired

    def begin_round(self, rng: np.random.Generator) -> None:
        self._shift = self._rng.normal(0, self.mean.std())

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        values, chance = self._clean.sample(x, n, rng), self._rng.random(n)
        if self._how == "typos":
            return np.where(chance < 0.02, 10 * values, values)
        if self._how == "dead":
            return np.where(chance < 0.05, self.mean.min() - 2 * self.mean.std(), values)
        return values + self._shift


class Blocked(Finite):
    """A replay in which each round is drawn from one block of a trial.

    `table` is conditions x blocks x replicates, with NaN for none. A condition that a block lacks
    takes a value from another block, moved by the difference between the two.
    """

    def __init__(self, X: np.ndarray, table: np.ndarray) -> None:
        count = np.isfinite(table).sum(2)
        cells = np.nansum(table, 2) / np.where(count > 0, count, np.nan)
        self._effects = np.zeros(table.shape[1])
        for _ in range(50):  # additive effects, so that a missing block biases no mean
            mean = np.nanmean(cells - self._effects, 1)
            self._effects = np.nanmean(cells - mean[:, None], 0)
            self._effects -= self._effects.mean()
        self._level = table - self._effects[:, None]
        super().__init__(X, mean, np.nanvar(self._level, (1, 2)))
        self._block = 0

    def begin_round(self, rng: np.random.Generator) -> None:
        self._block = int(rng.integers(len(self._effects)))

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        values = self._level[self.rows(x[None])[0]]
        values = values[self._block] if np.isfinite(values[self._block]).any() else values
        return rng.choice(values[np.isfinite(values)], n) + self._effects[self._block]


def _grid() -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), -1).reshape(-1, 2)


class FailingEdge(Finite):
    """A bowl whose top, at (0.6, 0.6), lies where every run fails: beyond x = 0.5."""

    def __init__(self) -> None:
        X = _grid()
        super().__init__(X, -10 * np.square(X - 0.6).sum(1), np.full(len(X), 0.09))

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return super().sample(x, n, rng) + (np.nan if x[0] > 0.5 else 0.0)

    def best(self, omega: float) -> float:
        return float(self.mean[self.choices[:, 0] <= 0.5].max())


class CrashingPeak(Finite):
    """Two peaks, of 1 and 1.3. Around the higher, one run in six gives -3."""

    def __init__(self) -> None:
        X = _grid()
        low, high = (np.exp(-np.square(X - centre).sum(1) / 0.06) for centre in (0.25, 0.75))
        self._height, self._rate = low + 1.3 * high, (X.sum(1) > 1.1) / 6
        drop = self._height + 3
        variance = 0.01 * (1 - self._rate) + self._rate * (1 - self._rate) * drop**2
        super().__init__(X, self._height - self._rate * drop, variance)

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        row = self.rows(x[None])[0]
        return np.where(rng.random(n) < self._rate[row], -3, rng.normal(self._height[row], 0.1, n))
