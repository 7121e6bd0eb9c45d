"""What a benchmark problem is: something to sample, with a truth to score against."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Table = Sequence[np.ndarray] | np.ndarray  # each condition's replicates


class Problem(ABC):
    """Maximize ω f - (1 - ω) σ² over the unit cube, or over `choices` inside it."""

    dim: int
    choices: np.ndarray | None = None

    @property
    def factors(self) -> dict[str, dict[str, Any]]:
        """The inputs as a campaign takes them."""
        return {f"x{j}": {"low": 0.0, "high": 1.0} for j in range(self.dim)}

    def values(self, x: np.ndarray) -> dict[str, Any]:
        """The `factors`' values at a point of the unit cube."""
        return dict(zip(self.factors, x.tolist()))

    def point(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `values`."""
        return np.array([values[name] for name in self.factors])

    def replicate(self, x: np.ndarray, seed: int, rng: np.random.Generator) -> float:
        """One run with a `seed` that other conditions share. An error of measurement has none."""
        return float(self.sample(x, 1, rng)[0])

    def begin_round(self, rng: np.random.Generator) -> None:  # noqa: B027
        """Draw whatever the replicates of one round share."""

    @abstractmethod
    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` replicates at `x`."""

    @abstractmethod
    def truth(self, x: np.ndarray) -> tuple[float, float]:
        """f and σ² at `x`."""

    @abstractmethod
    def best(self, omega: float) -> float:
        """The value from which regret is measured."""


class Finite(Problem):
    """Known means and variances at a set of conditions, with Gaussian noise or with a table."""

    choices: np.ndarray

    def __init__(
        self, X: np.ndarray, mean: np.ndarray, var: np.ndarray, table: Table | None = None
    ) -> None:
        self.choices = (X - X.min(0)) / np.ptp(X, axis=0).clip(1e-300)
        self.dim, self.mean, self.var, self._table = X.shape[1], mean, var, table

    @classmethod
    def replay(cls, X: np.ndarray, table: Table) -> "Finite":
        """Replicates are drawn, with replacement, from each condition's row of `table`."""
        mean, var = np.array([(row.mean(), row.var()) for row in table]).T
        return cls(X, mean, var, table)

    def rows(self, X: np.ndarray) -> np.ndarray:
        """The index of each of the `m x d` conditions."""
        return (X @ self.choices.T - 0.5 * np.square(self.choices).sum(1)).argmax(1)

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        row = self.rows(x[None])[0]
        if self._table is not None:
            return rng.choice(self._table[row], n)
        return rng.normal(self.mean[row], np.sqrt(self.var[row]), n)

    def truth(self, x: np.ndarray) -> tuple[float, float]:
        row = self.rows(x[None])[0]
        return float(self.mean[row]), float(self.var[row])

    def best(self, omega: float) -> float:
        return float((omega * self.mean - (1 - omega) * self.var).max())


class Simulator(Problem):
    """A function of a condition and a seed. The truth is estimated on held-out seeds."""

    def __init__(
        self,
        episode: Callable[[np.ndarray, int], float],
        dim: int,
        best: float,
        held_out: int = 300,
    ) -> None:
        self.dim, self._episode, self._best, self._held_out = dim, episode, best, held_out
        self._truths: dict[bytes, tuple[float, float]] = {}

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.array([self._episode(x, int(s)) for s in rng.integers(self._held_out, 2**31, n)])

    def replicate(self, x: np.ndarray, seed: int, rng: np.random.Generator) -> float:
        return self._episode(x, self._held_out + seed)

    def truth(self, x: np.ndarray) -> tuple[float, float]:
        if x.tobytes() not in self._truths:
            values = np.array([self._episode(x, seed) for seed in range(self._held_out)])
            self._truths[x.tobytes()] = float(values.mean()), float(values.var(ddof=1))
        return self._truths[x.tobytes()]

    def best(self, omega: float) -> float:
        return self._best
