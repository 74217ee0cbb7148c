"""A sparse precision matrix as regressions, and the sweeps over its columns.

Points are named by rank, from coarse to fine. Column j says that f[j] + weights[j] @ f[rows[j]] is
independent of all coarser points, with precision `pivots[j]`. So the matrix is U diag(pivots) U'
for a unit triangle U. A sweep takes one column at a time, which needs no schedule of levels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.control_flow import add_at, get_at, put_at, repeat, scan
from jaxchol._src.backend.fusing import sweep


class Precision(NamedTuple):
    rows: Array  # (N, k) lower ranks, in rising order after the padding of -1
    weights: Array  # (N, k), zero for padding
    pivots: Array  # (N,)

    # The rest is what a `SharedPrior` also answers.
    @property
    def sparse(self) -> "Precision":
        return self

    def multiply(self, f: Array) -> Array:
        return multiply(self, f)

    def solve(self, b: Array) -> Array:
        return solve(self, b)

    def whiten(self, f: Array) -> Array:
        return jnp.sqrt(self.pivots) * residuals(self, f)

    def energy(self, f: Array) -> Array:
        return self.pivots @ residuals(self, f) ** 2


def gathered(values: Array, rows: Array | np.ndarray) -> Array:
    """`values[rows]`, with row 0 for padding."""
    return values.at[rows].get(mode="clip", wrap_negative_indices=False)


def residuals(matrix: Precision, f: Array) -> Array:
    """U' f."""
    return f + (matrix.weights * gathered(f, matrix.rows)).sum(axis=1)


@sweep
def multiply(matrix: Precision, f: Array) -> Array:
    def add_column(j: Array, total: Array) -> Array:
        rows, weights, pivot = (get_at(part, j) for part in matrix)
        own = pivot * (get_at(f, j) + weights @ gathered(f, rows))
        return add_at(total, jnp.append(rows, j), jnp.append(weights, 1) * own)

    return repeat(0, len(f), add_column, jnp.zeros_like(f))


@sweep
def solve(matrix: Precision, b: Array) -> Array:
    last = len(b) - 1

    def eliminate(carry: tuple, column: tuple) -> tuple:
        (rest, own), (j, rows, weights) = carry, column
        rest = add_at(rest, rows, -own * weights)
        return (rest, get_at(rest, j - 1)), own

    columns = jnp.arange(len(b), dtype=jnp.int32), matrix.rows, matrix.weights
    scaled = scan(eliminate, (b, b[last]), columns, reverse=True)[1] / matrix.pivots

    def substitute(j: Array, f: Array) -> Array:
        inherited = get_at(matrix.weights, j) @ gathered(f, get_at(matrix.rows, j))
        return put_at(f, j, get_at(scaled, j) - inherited)

    return repeat(0, len(b), substitute, jnp.zeros_like(b))


def sketch(matrix: Precision, width: int) -> Array:
    """D (N, width) with D D' close to the inverse among near points.

    An exact root would give each column's innovation an axis of its own. Here it takes the axis
    that its rows use least, so only far or faint innovations share one. That is several times as
    accurate as so many random draws, and exact for N <= width.
    """

    @sweep
    def root_of(matrix: Precision) -> Array:
        axes = jnp.arange(width, dtype=jnp.int32)

        def extend(j: Array, root: Array) -> Array:
            rows, weights, pivot = (get_at(part, j) for part in matrix)
            near = gathered(root, rows)
            inherited = -weights @ near
            crowding = jnp.ones_like(weights) @ near**2
            axis = jnp.where(j < width, j, jnp.argmin(crowding).astype(jnp.int32))
            sign = jnp.where(jnp.sin((j * (j % 1021)).astype(pivot.dtype)) > 0, 1, -1)
            return put_at(root, j, inherited + jnp.where(axes == axis, sign * pivot**-0.5, 0))

        n = len(matrix.pivots)
        return repeat(0, n, extend, jnp.zeros((n, width), matrix.pivots.dtype))

    return root_of(matrix)
