"""Dense factorizations that are safe under a caller's `vmap`.

A batched LAPACK call waits for XLA's threads, for ever if a program on every core holds them all.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from jaxchol._src.backend.control_flow import fori_loop


def orthonormaliser(matrix: Array) -> Array:
    """The upper-triangular T (p, p) that makes `matrix @ T` orthonormal, held constant."""

    @sequential_vmap
    def invert(matrix: Array) -> Array:
        triangle = jnp.linalg.qr(matrix, mode="r")
        return solve_triangular(triangle, jnp.eye(len(triangle), dtype=matrix.dtype))

    return invert(lax.stop_gradient(matrix))


def inverse_root(matrix: Array) -> Array:
    """inv(C') for the Cholesky factor C of `matrix` (p, p), by elimination on [matrix, I]."""
    size = len(matrix)
    places = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(j: Array, rows: Array) -> Array:
        pivot = rows[j][None] * lax.rsqrt(rows[j, j])
        below = rows - pivot[:, :size].T * pivot
        return jnp.where(places < j, rows, jnp.where(places == j, pivot, below))

    rows = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return fori_loop(0, size, eliminate, rows)[:, size:].T
