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
