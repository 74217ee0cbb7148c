"""Products and solves with a sparse triangular matrix stored by padded columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import fori_loop, get_at, put_at, scan
from jaxchol._src.backend.padding import pad_rows


class Triangle(NamedTuple):
    """A matrix L, indexed by the caller's rows, that is lower triangular in `order`."""

    order: Array  # (N,)
    diagonal: Array  # (N,)
    rows: Array  # (S, N): each column's other rows, padded with -1
    values: Array  # (S, N): zero for padding


@compiled()
def multiply(matrix: Triangle, b: Array) -> Array:
    """L @ b, for b of shape (N, ...)."""

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total.at[slot[0]].add(scaled(slot[1], b)), None

    return scan(add, scaled(matrix.diagonal, b), (matrix.rows, matrix.values))[0]


@compiled()
def multiply_transposed(matrix: Triangle, b: Array) -> Array:
    """L' @ b. Where L has further rows beyond its triangle, so has `b`."""

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + scaled(slot[1], b[slot[0]]), None

    start = scaled(matrix.diagonal, b[: len(matrix.diagonal)])
    return scan(add, start, (matrix.rows, matrix.values))[0]


def scaled(scales: Array, b: Array) -> Array:
    return jnp.expand_dims(scales, range(scales.ndim, b.ndim)) * b


@compiled()
def levels(matrix: Triangle) -> Array:
    """Each column's depth: one more than that of its deepest row. A level solves at once."""

    def deepen(depths: Array, column: Array) -> tuple[Array, None]:
        rows = get_at(matrix.rows, column, axis=1)
        return put_at(depths, column, jnp.where(rows >= 0, depths[rows] + 1, 0).max()), None

    return scan(deepen, jnp.zeros_like(matrix.order), matrix.order, reverse=True)[0]


@compiled()
def solve_transposed(matrix: Triangle, depths: Array, b: Array) -> Array:
    """inv(L') @ b, given `levels(matrix)`. It is differentiable in the matrix and in `b`."""
    n = len(depths)
    width = min(max(1024 * n // b.size, 4), 128)  # a narrow level wastes the rest of its window
    by_level = pad_rows(jnp.argsort(depths), n + -n % width, n).reshape(-1, width)

    def sweep(b: Array, transposed: bool) -> Array:
        # Fixed windows of the columns sorted by level; one that spans levels takes each in turn.
        def window(now: Array, columns: Array) -> tuple[Array, None]:
            rows, values = matrix.rows[:, columns], matrix.values[:, columns]
            depth, scale = depths[columns], 1 / matrix.diagonal[columns]
            low, high = depth.min(), depth.max()

            def solve_level(step: Array, now: Array) -> Array:
                active = (depth == (low + step if transposed else high - step)) & (columns < n)
                rest = now[columns]
                if transposed:
                    rest -= scaled(values, now[rows]).sum(axis=0)
                solved = scaled(scale, rest)
                now = now.at[jnp.where(active, columns, n)].set(solved, mode="drop")
                if transposed:
                    return now
                targets = jnp.where(active[None] & (rows >= 0), rows, n)
                return now.at[targets].add(-scaled(values, solved[None]), mode="drop")

            return fori_loop(0, high - low + 1, solve_level, now), None

        return scan(window, b, by_level, reverse=not transposed)[0]

    return lax.custom_linear_solve(
        lambda v: multiply_transposed(matrix, v),
        b,
        solve=lambda _, v: sweep(v, transposed=True),
        transpose_solve=lambda _, v: sweep(v, transposed=False),
    )
