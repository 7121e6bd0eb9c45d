"""Random true responses on the unit cube, which no kernel of ours matches exactly."""

from collections.abc import Callable

import numpy as np

Surface = Callable[[np.ndarray], np.ndarray]


def hills(rng: np.random.Generator, dim: int) -> Surface:
    """Three hills of different heights and widths."""
    centres, widths = rng.random((3, dim)), rng.uniform(0.2, 0.5, 3) * (dim / 2) ** 0.5
    heights = rng.uniform(0.3, 1, 3)
    return lambda X: (1 + np.square(X[:, None] - centres).sum(2) / widths**2) ** -2 @ heights


def dome(rng: np.random.Generator, dim: int) -> Surface:
    """A tilted quadratic, whose top may lie outside the cube."""
    centre, axes = rng.uniform(0, 1.1, dim), np.eye(dim) + rng.normal(0, 0.3, (dim, dim))
    return lambda X: -np.square((X - centre) @ axes).sum(1)


def saturating(rng: np.random.Generator, dim: int) -> Surface:
    """Each input helps up to a point, and then harms a little."""
    half, harm, weight = rng.uniform(0.1, 0.4, dim), rng.uniform(0, 0.6, dim), rng.random(dim)
    return lambda X: (X / (half + X) - harm * X**2) @ weight


def ledge(rng: np.random.Generator, dim: int) -> Surface:
    """A slope that breaks off along a slanted edge."""
    normal = rng.dirichlet(np.ones(dim))
    edge, drop = rng.uniform(0.55, 0.7), rng.uniform(0.3, 0.7)
    return lambda X: X @ normal - drop * (X @ normal > edge)


def smooth(rng: np.random.Generator, dim: int) -> Surface:
    return (hills, dome, saturating)[rng.integers(3)](rng, dim)
