"""Dense factorizations that are safe under a caller's `vmap`.

A batched LAPACK call waits for XLA's threads, for ever if a program on every core holds them all.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import fori_loop, get_at, put_at


def orthonormaliser(matrix: Array) -> Array:
    """The upper-triangular T (p, p) that makes `matrix @ T` orthonormal, held constant.

    This is Gram-Schmidt on [matrix; I], twice for each column, which is as accurate as QR.
    """
    n, p = matrix.shape
    scales = jnp.abs(lax.stop_gradient(matrix)).max(axis=0)[:, None]
    lines = jnp.hstack([lax.stop_gradient(matrix).T, jnp.eye(p, dtype=matrix.dtype)]) / scales

    def orthogonalise(step: Array, lines: Array) -> Array:
        j = step // 2
        line = get_at(lines, j)
        line -= jnp.where(jnp.arange(p, dtype=j.dtype) < j, lines[:, :n] @ line[:n], 0) @ lines
        return put_at(lines, j, line * lax.rsqrt(line[:n] @ line[:n]))

    return fori_loop(0, 2 * p, orthogonalise, lines)[:, n:].T
