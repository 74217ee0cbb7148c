"""Symmetric matrices of size S without their mirror images, with the batch on the last axis.

A packed array has shape (S // 2 + 1, S, B). Its entry (offset, i) pairs place i with place
i + offset (mod S), which covers a matrix with full vectors.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import if_any
from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field
from jaxchol._src.kernels.pairs import of_pairs

_MOST_UNROLLED_TERMS = 100


def place_of(i: ArrayLike, j: ArrayLike, size: int) -> ArrayLike:
    """Where the entry (i, j) with j <= i stands, along the first two axes joined."""
    offset, where = i - j, array_library(i, j).where
    return where(2 * offset <= size, offset * size + j, (size - offset) * size + i)


def at_pairs(values: Array) -> tuple[Array, Array]:
    """`values` (R, S, B) at both ends of each pair: (R, S // 2 + 1, S, B)."""
    count, size, batch = values.shape
    offsets = size // 2 + 1
    # Laid end to end and cut into lines that are one longer, each copy starts one place later.
    # Unlike a gather, that takes no memory.
    copies = jnp.tile(values, (1, offsets + 1, 1))[:, : offsets * (size + 1)]
    far = copies.reshape(count, offsets, size + 1, batch)[:, :, :size]
    return lax.broadcast_in_dim(values, far.shape, (0, 2, 3)), far


def points_of(field: Field, rows: Array) -> Array:
    """`field.points_at(rows)`, stored with the batch last. XLA would read x with strides."""
    flat = if_any(rows[0, 0] >= -1, lambda: field.points_at(rows).ravel())
    return flat.reshape(-1, *rows.shape)


def outer(u: Array, v: Array) -> Array:
    """The gradient of sum(u' K v) in a packed K, for u and v of shape (M, S, B)."""
    (u_near, u_far), (v_near, v_far) = at_pairs(u), at_pairs(v)
    return (weighted_sum(u_near, v_far) + weighted_sum(u_far, v_near)) * _shares(u[0])


def _shares(v: Array) -> Array:
    """A half for the entries that are their own mirror images, or hold them too."""
    # No NumPy constants: inside `shard_map`, a linear solve cannot hold them.
    offsets = jnp.arange(len(v) // 2 + 1, dtype=jnp.int32)[:, None, None]
    return jnp.where(2 * offsets % len(v) > 0, 1.0, 0.5).astype(v.dtype)


def times(packed: Array, v: Array) -> Array:
    """The products K v with vectors (S, B)."""
    size, packed = len(v), packed * _shares(v)
    offsets, places = jnp.indices(packed.shape[:2], jnp.int32)
    mirrored = lax.collapse(packed, 0, 2)[offsets * size + (places - offsets) % size]
    ahead, behind = at_pairs(v[None])[1][0], at_pairs(v[None, ::-1])[1][0, :, ::-1]
    return weighted_sum(packed, ahead) + weighted_sum(mirrored, behind)


def weighted_sum(terms: Array, weights: Array) -> Array:
    """`(terms * weights).sum(axis=0)`, written out where short: that fuses and runs 3x faster."""
    if len(terms) > _MOST_UNROLLED_TERMS:
        return jnp.einsum("k...,k...->...", terms, weights)
    return sum((terms[i] * weights[i] for i in range(1, len(terms))), terms[0] * weights[0])


def covariances(kernel: Kernel, points: Array) -> Array:
    """Packed, of points (D, S, B)."""
    return of_pairs(kernel, *at_pairs(points))
