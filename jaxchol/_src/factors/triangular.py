"""Products and solves with a sparse triangular matrix stored by padded columns.

On a CPU each is one loop over the columns, which reads them in the order that they are stored.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import add_at, get_at, put_at, scan
from jaxchol._src.backend.derivatives import linear_map
from jaxchol._src.backend.fusing import over_right_sides
from jaxchol._src.backend.padding import array_library, inverse, pad_rows


class Triangle(NamedTuple):
    """A matrix L, indexed by the caller's rows, that is lower triangular in `order`."""

    order: Array  # (N,)
    table: Array  # (N, S + 1): the rows of column `order[i]`, with its own last; padded with -1
    entries: Array  # (N, S + 1): zero for padding

    @classmethod
    def by_rank(cls, rows: Array, entries: Array) -> "Triangle":
        """For points that stand from coarse to fine, with their other `rows` (N, S)."""
        ranks = jnp.arange(len(rows), dtype=jnp.int32)
        return cls(ranks[::-1], jnp.column_stack([rows, ranks])[::-1], entries[::-1])

    @property
    def diagonal(self) -> Array:
        """Shape (N,), by the caller's rows."""
        return array_library(self).asarray(self.entries)[:, -1][inverse(self.order)]


def gathered(values: Array, rows: Array | np.ndarray) -> Array:
    """`values[rows]`, with row 0 for padding."""
    return values.at[rows].get(mode="clip", wrap_negative_indices=False)


def scaled(scales: Array, b: Array) -> Array:
    return jnp.expand_dims(scales, range(scales.ndim, b.ndim)) * b


@compiled()
def multiply(matrix: Triangle, b: Array) -> Array:
    """L @ b, for b of shape (N, ...)."""
    return _vetted(matrix, jax.vjp(functools.partial(_multiply_transposed, matrix), b)[1](b)[0])


@compiled()
def multiply_transposed(matrix: Triangle, b: Array) -> Array:
    """L' @ b. Where L has further rows beyond its triangle, so has `b`."""
    return _vetted(matrix, _multiply_transposed(matrix, b))


@compiled()
def solve_transposed(matrix: Triangle, b: Array) -> Array:
    """inv(L') @ b, for b of shape (N, ...). It is differentiable in the matrix and in `b`."""
    solution = lax.custom_linear_solve(
        lambda v: _dot_slots(matrix, v),
        b,
        solve=lambda _, v: _substitute(matrix, v),
        transpose_solve=lambda _, v: _eliminate(matrix, v),
    )
    return _vetted(matrix, solution)


@compiled()
def solve(matrix: Triangle, b: Array) -> Array:
    """inv(L) @ b."""
    return jax.vjp(functools.partial(solve_transposed, matrix), b)[1](b)[0]


def gram_times(matrix: Triangle, b: Array) -> Array:
    """L L' b, for the steps of an iteration: it compiles quickly, and has no derivatives."""
    return _add_columns(matrix, _dot_columns(matrix, b))


def gram_solve(matrix: Triangle, b: Array) -> Array:
    """inv(L L') b, likewise."""
    return _substitute(matrix, _eliminate(matrix, b))


def _vetted(matrix: Triangle, result: Array) -> Array:
    """NaN unless the order reaches every row. That of traced points with a NaN does not."""
    is_reached = jnp.zeros_like(matrix.order, bool).at[matrix.order].set(True, mode="drop")
    return result * jnp.where(is_reached.all(), 1, jnp.nan).astype(result.dtype)


def _multiply_transposed(matrix: Triangle, b: Array) -> Array:
    if jax.default_backend() != "cpu":
        return _dot_slots(matrix, b)
    return linear_map(
        lambda v: _dot_slots(matrix, v),
        lambda v: _dot_columns(matrix, v),
        lambda v: _add_columns(matrix, pad_rows(v, len(b), 0)),
        b,
    )


def _combine(entries: Array, b: Array, rows: Array) -> Array:
    """`entries @ b[rows]`. Rows of several numbers are added where they lie."""
    if b.ndim == 1:
        return entries @ gathered(b, rows)

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + slot[0] * get_at(b, slot[1]), None

    return scan(add, jnp.zeros_like(b[0]), (entries, rows))[0]


@over_right_sides
def _add_columns(matrix: Triangle, b: Array) -> Array:
    """L @ b."""

    def add(total: Array, column: Triangle) -> tuple[Array, None]:
        j, rows, entries = column
        return add_at(total, rows, scaled(entries, get_at(b, j)[None])), None

    return scan(add, jnp.zeros_like(b), matrix)[0]


@over_right_sides
def _dot_columns(matrix: Triangle, b: Array) -> Array:
    """L' @ b."""

    def dot(result: Array, column: Triangle) -> tuple[Array, None]:
        j, rows, entries = column
        return put_at(result, j, _combine(entries, b, rows)), None

    return scan(dot, jnp.zeros_like(b[: len(matrix.order)]), matrix)[0]


def _dot_slots(matrix: Triangle, b: Array) -> Array:
    """L' @ b in few, large steps, which suit derivatives in L."""

    @jax.checkpoint  # or a gradient would keep a copy of b for each slot
    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + scaled(slot[1], gathered(b, slot[0])), None

    if b.ndim == 1:
        sums = (matrix.entries * gathered(b, matrix.table)).sum(axis=1)
    else:  # a slot at a time, to save memory
        zero = jnp.zeros_like(b[: len(matrix.order)])
        sums = scan(add, zero, (matrix.table.T, matrix.entries.T))[0]
    return jnp.zeros_like(sums).at[matrix.order].add(sums)


@over_right_sides
def _substitute(matrix: Triangle, b: Array) -> Array:
    """inv(L') @ b, from the coarsest column to the finest."""

    def solve(x: Array, column: Triangle) -> tuple[Array, None]:
        j, rows, entries = column  # x[j] is still zero
        return put_at(x, j, (get_at(b, j) - _combine(entries, x, rows)) / entries[-1]), None

    return scan(solve, jnp.zeros_like(b), matrix, reverse=True)[0]


@over_right_sides
def _eliminate(matrix: Triangle, b: Array) -> Array:
    """inv(L) @ b, from the finest column to the coarsest."""

    def solve(carry: tuple, step: tuple[Triangle, Array]) -> tuple[tuple, None]:
        (x, rest, pivot_rest), ((j, rows, entries), following) = carry, step
        solved = pivot_rest / entries[-1]
        rest = add_at(rest, rows[:-1], scaled(entries[:-1], -solved[None]))
        return (put_at(x, j, solved), rest, get_at(rest, following)), None

    start = jnp.zeros_like(b), b, get_at(b, matrix.order[0])
    return scan(solve, start, (matrix, jnp.roll(matrix.order, -1)))[0][0]
