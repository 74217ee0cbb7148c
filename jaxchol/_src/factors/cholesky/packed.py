"""Symmetric matrices of size S without their mirror images, with the batch on the last axis.

A packed array has shape (S // 2 + 1, S, B). Its entry (offset, i) pairs place i with place
i + offset (mod S), which covers a matrix with full vectors.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxchol._src.backend.control_flow import if_any
from jaxchol._src.backend.derivatives import batch_first, jvp_of_moving
from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, pairwise
from jaxchol._src.kernels.field import Field

_MOST_PARAMETERS_PER_PAIR = 64  # up to which each pair has a gradient of its own
_MOST_SEPARATE_SLOPES = 3  # of an array of parameters; more go into one product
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


def _evaluated(kernel: Kernel, points: Array) -> Array:
    return batch_first(pairwise(kernel, *at_pairs(points)), (kernel, points))


covariances = jax.custom_jvp(_evaluated)  # packed, of points (D, S, B)


@functools.partial(covariances.defjvp, symbolic_zeros=True)
def _covariances_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Through each pair's gradient, so that reverse mode ends in products and not in reductions."""
    kernel, points = primals
    (leaves, structure), (*directions, moves) = jax.tree.flatten(kernel), jax.tree.leaves(tangents)
    free = {i: leaves[i] for i, d in enumerate(directions) if not isinstance(d, SymbolicZero)}
    if sum(leaf.size for leaf in free.values()) > _MOST_PARAMETERS_PER_PAIR:
        return jvp_of_moving(_evaluated, primals, tangents)

    def of_pair(free: dict[int, Array], a: Array, b: Array) -> Array:
        merged = [free.get(i, leaf) for i, leaf in enumerate(leaves)]
        return pairwise(jax.tree.unflatten(structure, merged), a, b)

    are_moving = not isinstance(moves, SymbolicZero)
    with_slopes = jax.value_and_grad(of_pair, (0, 1, 2) if are_moving else (0,))
    for axis in (-1, -2, -3):
        with_slopes = jax.vmap(with_slopes, (None, 1, 1), axis)
    value, (slopes, *at_ends) = with_slopes(free, *at_pairs(points))
    change, always = jnp.zeros_like(value), value[0, 0, 0] != -jnp.inf
    for i, slope in slopes.items():
        change += _along(directions[i].ravel(), slope.reshape(-1, *value.shape), always)
    if are_moving:
        for slope, move in zip(at_ends, at_pairs(moves), strict=True):
            change += (slope * move).sum(axis=0)
    return batch_first(value, primals), change


def _along(steps: Array, slopes: Array, always: Array) -> Array:
    """The sum of `steps` (P,) times `slopes` (P, ...), in a form that is fast once transposed."""
    _, *shape = slopes.shape
    if len(steps) > _MOST_SEPARATE_SLOPES:
        # The branch keeps the flat shape out of the loops over pairs, which would lose vectors.
        return if_any(always, lambda: (steps @ slopes.reshape(len(steps), -1)).reshape(shape))
    # Transposed, each is a product with ones, which XLA sums several times faster than a reduction.
    ones, pairs = jnp.ones_like(slopes, shape=shape[-1:]), (shape[0] * shape[1],)
    spread = (lax.dot_general(lax.broadcast(step, pairs), ones, (((), ()),) * 2) for step in steps)
    terms = (slope * step.reshape(shape) for slope, step in zip(slopes, spread, strict=True))
    return sum(terms, jnp.zeros_like(slopes, shape=shape))
