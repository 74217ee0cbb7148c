"""Synthetic sets of points."""

import math

import numpy as np


def perturbed_grid(n: int, jitter: float, seed: int) -> np.ndarray:
    """The first n points of a square grid on [0, 1]^2, each coordinate moved by up to `jitter`."""
    ticks = np.linspace(0, 1, math.isqrt(n - 1) + 1)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)[:n]
    return grid + np.random.default_rng([seed, n]).uniform(-jitter, jitter, grid.shape)


def uniform(n: int, dimensions: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, n]).random((n, dimensions))


def matern_waves(x: np.ndarray, nu: float, lengthscale: float, seed: int) -> np.ndarray:
    """A sum of random waves with the Matérn spectrum: cheap at any N, and no library's own."""
    rng, field, waves = np.random.default_rng(seed), np.zeros(len(x)), 2000
    spread = lengthscale * np.sqrt(rng.chisquare(2 * nu, waves) / (2 * nu))
    for frequency in rng.normal(size=(waves, 2)) / spread[:, None]:
        field += np.cos(x @ frequency + rng.uniform(0, 2 * np.pi))
    return field * (2 / waves) ** 0.5
