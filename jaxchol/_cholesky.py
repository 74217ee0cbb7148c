"""Many small Cholesky factorizations at once, with the batch on the last axis.

Every operation is then a long vector one, where LAPACK would spend its time on overhead (and,
batched inside `shard_map`, can deadlock). The loops carry the slices that their next step needs:
XLA does not vectorise a fused computation that slices at a changing index.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._field import Field
from jaxchol._kernel import pairwise
from jaxchol._loops import get_at, put_at
from jaxchol._parallel import chunk_size

_MOST_PANELS = 3  # more would skip more of the zero triangle, but each is compiled on its own
_LEAST_PANEL_WIDTH = 7
_MOST_UNROLLED_TERMS = 64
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
        (_, rest, _), _ = lax.scan(substitute, start, length=size - 1)
        return rest * self.scale[:, None]


def batch_size(size: int) -> int:
    """How many matrices of this size to factor at once."""
    return max(chunk_size(size * size), 32 if size <= 128 else 4)


def factorize(field: Field, rows: Array) -> Cholesky:
    """Factor the covariances of the points `rows` (S, B). A singular one gives NaN."""
    size, batch = rows.shape
    points, noise = field.points_at(rows), field.noise_at(rows)
    tolerance = _SINGULAR * jnp.finfo(points.dtype).eps

    def panel(factor: Cholesky, start: int, stop: int) -> Cholesky:
        """Left-looking elimination of columns `start` to `stop`, on the rows from `start`."""

        def ahead(factor: Cholesky, j: Array) -> tuple:
            return factor, j, get_at(factor.below[:stop], j, 1), get_at(points, j, 1)

        def eliminate(carry: tuple, _: None) -> tuple[tuple, None]:
            (below, scales), j, row, point = carry
            column = pairwise(field.kernel, points[:, start:], point[:, None])
            column -= weighted_sum(below[:stop, start:], row[:, None])
            pivot = get_at(column, j - start) + get_at(noise, j)
            pivot = jnp.where(pivot > tolerance * weighted_sum(row, row), pivot, jnp.nan)
            present = get_at(rows, j) >= 0
            scale = lax.rsqrt(jnp.where(present, pivot, 1)) * present
            column = jnp.where(jnp.arange(start, size)[:, None] > j, column * scale[None], 0)
            corner = j, jnp.int32(start), jnp.int32(0)
            below = lax.dynamic_update_slice(
                below, column[None], corner, allow_negative_indices=False
            )
            return ahead(Cholesky(below, put_at(scales, j, scale)), j + 1), None

        return lax.scan(eliminate, ahead(factor, jnp.int32(start)), length=stop - start)[0][0]

    panels = max(min(_MOST_PANELS, size // _LEAST_PANEL_WIDTH), 1)
    factor = Cholesky(jnp.zeros((size, size, batch), points.dtype), jnp.zeros_like(noise))
    for start, stop in itertools.pairwise(size * i // panels for i in range(panels + 1)):
        factor = panel(factor, start, stop)
    return factor


def weighted_sum(terms: Array, weights: Array) -> Array:
    """`(terms * weights).sum(axis=0)`, written out where short: that fuses and runs 3x faster."""
    if len(terms) > _MOST_UNROLLED_TERMS:
        return (terms * weights).sum(axis=0)
    return sum((terms[i] * weights[i] for i in range(1, len(terms))), terms[0] * weights[0])


def pick_members(values: Array, members: Array) -> Array:
    """`values` (S, ..., B) at the places `members` (M, B), as (M, ..., B); zero for padding."""
    members = jnp.expand_dims(members, range(1, values.ndim - 1))
    return jnp.where(members >= 0, jnp.take_along_axis(values, members, 0, mode="clip"), 0)
