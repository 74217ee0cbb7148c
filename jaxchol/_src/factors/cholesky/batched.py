"""Many small Cholesky factorizations at once, with the batch on the last axis.

Every operation is then a long vector one, where LAPACK would spend its time on overhead (and,
batched inside `shard_map`, can deadlock). The loops carry the slices that their next step needs:
XLA does not vectorise a fused computation that slices at a changing index.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import get_at, only_if, put_at, scan
from jaxchol._src.backend.mapping import VECTOR, chunk_size
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import Block

_MOST_PANELS = 3  # more would skip more of the zero triangle, but each is compiled on its own
_LEAST_PANEL_WIDTH = 7
_MOST_UNROLLED_TERMS = 100
_SINGULAR = 8  # a pivot below so many rounding errors of its variance is no pivot


class Cholesky(NamedTuple):
    """Lower-triangular factors C of B covariance matrices of size S."""

    below: Array  # (S, S, B): below[j, i] is C[i, j] for i > j, and else zero
    scale: Array  # (S, B): 1 / C[j, j]; zero for padding, which removes it from every solve

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """inv(C) @ values, or inv(C') @ values, for values of shape (S, R, B)."""
        size = len(values)
        first, step = (size - 1, -1) if transpose else (0, 1)

        def substitute(carry: tuple, _: None) -> tuple[tuple, None]:
            j, rest, solved = carry
            rest -= get_at(self.below, j, axis=int(transpose))[:, None] * solved[None]
            j += step
            return (j, rest, get_at(rest, j) * get_at(self.scale, j)[None]), None

        start = jnp.int32(first), values, values[first] * self.scale[first][None]
        (_, rest, _), _ = scan(substitute, start, length=size - 1)
        return rest * self.scale[:, None]


def batch_size(size: int) -> int:
    """How many matrices of this size to factor at once. A large one fills the vectors alone."""
    return max(chunk_size(size * size), 2 * VECTOR) if size <= _MOST_UNROLLED_TERMS else 1


def least_pivots(variances: Array) -> Array:
    return _SINGULAR * jnp.finfo(variances.dtype).eps * variances


@jax.jit  # traced once for all the passes of a likelihood
def factorize(field: Field, rows: Array) -> Cholesky:
    """Factor the covariances of the points `rows` (S, B). A singular one gives NaN."""
    size, batch = rows.shape
    points = field.points_at(rows)
    variances = pairwise(field.kernel, points, points) + field.noise_at(rows)
    floors = least_pivots(variances)

    def scale_of(j: Array, variance: Array) -> Array:
        present = get_at(rows, j) >= 0
        variance = jnp.where(variance > get_at(floors, j), variance, jnp.nan)
        return jnp.where(present, lax.rsqrt(jnp.where(present, variance, 1)), 0)

    def panel(factor: Cholesky, left: Array, start: int, stop: int) -> tuple[Cholesky, Array]:
        """Left-looking elimination of columns `start` to `stop`, which touch only later rows.

        `left` holds those rows' variances, given the columns so far.
        """

        def ahead(factor: Cholesky, left: Array, j: Array) -> tuple:
            slices = (
                get_at(factor.below[:stop], j, 1),
                get_at(points, j, 1),
                get_at(factor.scale, j),
            )
            return factor, left, j, slices

        def eliminate(carry: tuple, _: None) -> tuple[tuple, None]:
            (below, scales), left, j, (row, point, scale) = carry

            def entries() -> Array:
                column = pairwise(field.kernel, points[:, start + 1 :], point[:, None])
                column -= weighted_sum(below[:stop, start + 1 :], row[:, None])
                return jnp.where(
                    jnp.arange(start + 1, size, dtype=jnp.int32)[:, None] > j,
                    column * scale[None],
                    0,
                )

            column = only_if(j >= 0, entries)
            corner = j, jnp.int32(start + 1), jnp.int32(0)
            below = lax.dynamic_update_slice(
                below, column[None], corner, allow_negative_indices=False
            )
            left -= column**2
            scales = put_at(scales, j + 1, scale_of(j + 1, get_at(left, j - start)))
            return ahead(Cholesky(below, scales), left, j + 1), None

        carry = scan(eliminate, ahead(factor, left, jnp.int32(start)), length=stop - start)[0]
        return carry[0], carry[1][stop - start :]

    scales = jnp.broadcast_to(scale_of(jnp.int32(0), variances[0])[None], rows.shape)
    factor, left = Cholesky(jnp.zeros((size, size, batch), points.dtype), scales), variances[1:]
    panels = min(_MOST_PANELS, -(-(size - 1) // _LEAST_PANEL_WIDTH))
    for i in range(panels):
        factor, left = panel(factor, left, (size - 1) * i // panels, (size - 1) * (i + 1) // panels)
    return factor


def weighted_sum(terms: Array, weights: Array) -> Array:
    """`(terms * weights).sum(axis=0)`, written out where short: that fuses and runs 3x faster."""
    if len(terms) > _MOST_UNROLLED_TERMS:
        return jnp.einsum("k...,k...->...", terms, weights)
    return sum((terms[i] * weights[i] for i in range(1, len(terms))), terms[0] * weights[0])


def pick_members(values: Array, members: Array) -> Array:
    """`values` (S, ..., B) at the places `members` (M, B), as (M, ..., B); zero for padding."""
    members = jnp.expand_dims(members, range(1, values.ndim - 1))
    return jnp.where(members >= 0, jnp.take_along_axis(values, members, 0, mode="clip"), 0)


@jax.checkpoint
def columns_of_chunk(field: Field, chunk: Block) -> tuple[Array, Array]:
    """For each member, the diagonal entry (B, M) and the column (B, M, S)."""
    rows, members = chunk.rows.T, chunk.members.T
    cholesky = factorize(field, rows)
    units = (jnp.arange(len(rows), dtype=jnp.int32)[:, None, None] == members[None]).astype(
        field.x.dtype
    )
    return pick_members(cholesky.scale, members).T, cholesky.solve(units, transpose=True).T
