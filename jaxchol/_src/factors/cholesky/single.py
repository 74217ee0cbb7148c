"""The Cholesky factorization of one wide supernode, with vectors along its rows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import entry, get_at, only_if, put_at, repeat
from jaxchol._src.backend.mapping import VECTOR
from jaxchol._src.factors.cholesky.batched import least_pivots
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import Block

_PANEL = 4  # columns subtracted in one pass; it divides VECTOR


def columns_of_one(field: Field, supernode: Block) -> tuple[Array, Array]:
    """For each member, the diagonal entry (M,) and the column (M, S). Loops skip the padding."""
    extra = -len(supernode.rows) % VECTOR
    rows, members = jnp.pad(supernode.rows, (extra, 0), constant_values=-1), supernode.members
    points, noise = field.points_at(rows), field.noise_at(rows)
    size, places = len(rows), jnp.arange(len(rows), dtype=jnp.int32)
    first = jnp.where(rows >= 0, places, size).min()
    floors = least_pivots(pairwise(field.kernel, points, points) + noise)

    def eliminate(j: Array, factor: tuple[Array, Array]) -> tuple[Array, Array]:
        below, scales = factor
        point = only_if(j >= 0, lambda: get_at(points, j, axis=1))
        column = pairwise(field.kernel, points, point[:, None]) + jnp.where(places == j, noise, 0)

        def subtract(panel: Array, column: Array) -> Array:
            earlier = [_PANEL * panel + i for i in range(_PANEL)]  # those from j on are still zero
            return column - sum(entry(below, i, j) * get_at(below, i) for i in earlier)

        column = repeat(first // _PANEL, (j + _PANEL - 1) // _PANEL, subtract, column)
        variance = jnp.where(get_at(column, j) > get_at(floors, j), get_at(column, j), jnp.nan)
        scale = jnp.where(get_at(rows, j) >= 0, lax.rsqrt(variance), 0)
        return put_at(below, j, jnp.where(places > j, column * scale, 0)), put_at(scales, j, scale)

    start = jnp.zeros((size, size), noise.dtype), jnp.zeros_like(noise)
    below, scales = repeat(first, size, eliminate, start)
    left = below.T

    def solve(i: Array, entries: Array) -> Array:
        member = get_at(members, i) + extra

        def substitute(step: Array, rest: Array) -> Array:
            j = member - step
            solved = only_if(j >= 0, lambda: get_at(rest, j) * get_at(scales, j))
            return rest - solved * get_at(left, j)

        rest = repeat(0, member - first, substitute, (places == member).astype(noise.dtype))
        return put_at(entries, i, rest * scales)

    entries = jnp.zeros((len(members), size), noise.dtype)
    entries = repeat((members < 0).sum(), len(members), solve, entries)
    return scales[members + extra], entries[:, extra:]
