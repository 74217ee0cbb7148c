"""Exact references from dense matrices."""

import numpy as np
from scipy import linalg

import jaxchol as jc
from experiments._running.base import Stop
from experiments._running.record import memory_gb

_BLOCK_ROWS = 512


def require_memory(n: int, matrices: int, key: str) -> None:
    needed, available = matrices * 8 * n**2 / 1e9, memory_gb()
    if available is not None and needed > available:
        raise Stop(
            f"The dense reference for {n} points needs {needed:.0f} GB, but this machine has "
            f"{available} GB. Lower {key} in the config."
        )


def covariance(kernel: jc.Kernel, x: np.ndarray, noise: float | np.ndarray = 0.0) -> np.ndarray:
    """Built in blocks, so that it is the only large array."""
    matrix = np.empty((len(x), len(x)))
    for start in range(0, len(x), _BLOCK_ROWS):
        matrix[start : start + _BLOCK_ROWS] = kernel(x[start : start + _BLOCK_ROWS], x)
    matrix[np.diag_indices(len(x))] += noise
    return matrix


def cholesky(kernel: jc.Kernel, x: np.ndarray, noise: float | np.ndarray = 0.0) -> np.ndarray:
    """The covariance's lower factor."""
    in_lapack_order = covariance(kernel, x, noise).T
    return linalg.cholesky(in_lapack_order, lower=True, overwrite_a=True, check_finite=False)


def logdet(root: np.ndarray) -> float:
    """Of the matrix with this Cholesky factor."""
    return 2 * np.log(np.diag(root)).sum()


def log_likelihood(root: np.ndarray, y: np.ndarray) -> float:
    white = linalg.solve_triangular(root, y, lower=True, check_finite=False)
    return -(white @ white + logdet(root) + len(y) * np.log(2 * np.pi)) / 2


def inverse(root: np.ndarray) -> np.ndarray:
    """Of the matrix with this lower Cholesky factor."""
    lower = linalg.lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T
