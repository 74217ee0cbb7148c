"""The incomplete Cholesky factor of a prior's precision plus a diagonal, on the prior's pattern.

After Schäfer, Katzfuss and Owhadi (arXiv:2004.14455). The precision has huge entries, so it is
never formed. A residual R holds what the finer columns of the prior exceed those of the factor by.
With the prior's column (u, d), the diagonal's entry w and R's column (r, r0), the factor's is

    p = d + r0 + w,    h = (d u + r) / p,    and R gains    d u u' - p h h' = u g' - r h'

wherever the pattern has a place, for g = d ((r0 + w) u - r) / p. No large terms cancel in that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import add_at, get_at, put_at, scan
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.fusing import sweep
from jaxchol._src.backend.mapping import chunk_size, map_columns
from jaxchol._src.factors.triangular import Triangle, gathered

_LEAST_PIVOT = 0.5  # of d + w, which no exact pivot is below


class Precision(NamedTuple):
    """The matrix U diag(pivots) U' for a unit triangle U, with points from coarse to fine.

    Column j says that f[j] + weights[j] @ f[rows[j]] is independent of all coarser points, and has
    the precision `pivots[j]`.
    """

    rows: Array  # (N, k) lower ranks, in rising order after the padding of -1
    weights: Array  # (N, k), zero for padding
    pivots: Array  # (N,)

    @classmethod
    def of(cls, root: Triangle) -> "Precision":
        """L L', for an L from `Triangle.by_rank`."""
        table, entries = root.table[::-1], root.entries[::-1]
        return cls(table[:, :-1], entries[:, :-1] / entries[:, -1:], entries[:, -1] ** 2)

    def root(self) -> Triangle:
        entries = jnp.pad(self.weights, ((0, 0), (0, 1)), constant_values=1)
        return Triangle.by_rank(self.rows, jnp.sqrt(self.pivots)[:, None] * entries)


class Incomplete(NamedTuple):
    matrix: Precision
    is_repaired: Array  # (N,): whether the pivot failed, and the column was made without R


@compiled("mesh")
def slots_of(rows: Array, mesh: Devices) -> Array:
    """For each pair of a column's k rows, its place in the column of the finer one.

    The shape is (N, k (k + 1) / 2). Place k is the diagonal, and k + 1 is off the pattern.
    """
    k = rows.shape[1]
    finer, coarser = np.tril_indices(k)
    places = np.arange(k, dtype=np.int32)

    def of_column(rows: Array, own: Array) -> Array:
        theirs = gathered(rows, own)
        found = jnp.full((k, k), k + 1, jnp.int32)
        for place in places:
            found = jnp.where(theirs[:, place, None] == own[None], place, found)
        slots = jnp.where(finer == coarser, k, gathered(found.ravel(), finer * k + coarser))
        return slots.astype(np.min_scalar_type(k + 1))

    return map_columns(of_column, rows, rows, chunk_size(k * k), mesh)


def _addresses(rows: Array, slots: Array) -> Array:
    """Of one column's pairs, in a table (N, k + 2) that has been flattened."""
    finer = gathered(jnp.maximum(rows, 0), np.tril_indices(len(rows))[0].astype(np.int32))
    return finer * (len(rows) + 2) + slots.astype(jnp.int32)


@sweep
def factorize(prior: Precision, slots: Array, diagonal: Array) -> Incomplete:
    n, k = prior.rows.shape
    first, second = (side.astype(np.int32) for side in np.tril_indices(k))

    def eliminate(carry: tuple, column: tuple) -> tuple:
        (table, residual), (j, (rows, u, d), slots, w) = carry, column
        has_failed = ~(d + w + residual[k] > _LEAST_PIVOT * (d + w))
        residual = jnp.where(has_failed, 0, residual)
        r, excess = jnp.where(rows >= 0, residual[:k], 0), residual[k] + w
        p = d + excess
        h, g = (d * u + r) / p, (excess * u - r) * (d / p)
        gains = gathered(u, first) * gathered(g, second) - gathered(r, first) * gathered(h, second)
        table = add_at(table, _addresses(rows, slots), gains)
        return (table, get_at(table.reshape(n, k + 2), j - 1)), (h, p, has_failed)

    start = jnp.zeros(n * (k + 2), diagonal.dtype), jnp.zeros(k + 2, diagonal.dtype)
    columns = jnp.arange(n, dtype=jnp.int32), prior, slots, diagonal
    h, p, is_repaired = scan(eliminate, start, columns, reverse=True)[1]
    return Incomplete(Precision(prior.rows, h, p), is_repaired)


@jax.custom_jvp
def logdet_gain(prior: Precision, slots: Array, diagonal: Array) -> tuple[Array, Incomplete]:
    """logdet(I + inv(prior) diag(diagonal)), and the factor, which has no derivatives."""
    factor = factorize(prior, slots, diagonal)
    return jnp.log(factor.matrix.pivots / prior.pivots).sum(), factor


@logdet_gain.defjvp
def _logdet_gain_jvp(primals: tuple, tangents: tuple) -> tuple:
    (prior, slots, diagonal), (moved, _, of_diagonal) = primals, tangents
    factor = factorize(prior, slots, diagonal)
    value = jnp.log(factor.matrix.pivots / prior.pivots).sum()
    pairs = zip(_slopes(prior, slots, factor), (*moved[1:], of_diagonal), strict=True)
    change = sum(jnp.sum(slope * direction) for slope, direction in pairs)
    return (value, factor), (change, jax.tree.map(jax.custom_derivatives.zero_from_primal, factor))


@sweep
def _slopes(prior: Precision, slots: Array, factor: Incomplete) -> tuple[Array, Array, Array]:
    """Of the log-determinant, in u, d and w: by Takahashi's recursion on the pattern."""
    n, k = prior.rows.shape
    pair = np.zeros((k, k), np.int32)
    pair[np.tril_indices(k)] = np.arange(slots.shape[1])
    pair = np.maximum(pair, pair.T)

    def invert(table: Array, column: tuple) -> tuple:
        j, (rows, u, d), slots, ((_, h, p), is_repaired) = column
        among = gathered(gathered(table.ravel(), _addresses(rows, slots)), pair)
        across, pull = -among @ h, among @ (u - h)
        own = 1 / p - h @ across
        row = jnp.where(is_repaired, 0, jnp.append(across, jnp.stack([own, jnp.zeros_like(own)])))
        return put_at(table, j, row), (2 * d * pull, 1 / p - 1 / d + (u - h) @ pull, own)

    columns = jnp.arange(n, dtype=jnp.int32), prior, slots, factor
    return scan(invert, jnp.zeros((n, k + 2), prior.pivots.dtype), columns)[1]


def sketch(matrix: Precision, width: int) -> Array:
    """D (N, width) with D D' close to the inverse among near points.

    An exact root would give each column's innovation an axis of its own. Here it takes the axis
    that its rows use least, so only far or faint innovations share one. That is several times as
    accurate as so many random draws, and exact for N <= width.
    """

    @sweep
    def root_of(matrix: Precision) -> Array:
        axes = jnp.arange(width, dtype=jnp.int32)

        def extend(root: Array, j: Array) -> tuple[Array, None]:
            rows, weights, pivot = (get_at(part, j) for part in matrix)
            near = gathered(root, rows)
            inherited = -weights @ near
            crowding = jnp.ones_like(weights) @ near**2
            axis = jnp.where(j < width, j, jnp.argmin(crowding).astype(jnp.int32))
            sign = jnp.where(jnp.sin((j * (j % 1021)).astype(pivot.dtype)) > 0, 1, -1)
            own = jnp.where(axes == axis, sign * pivot**-0.5, 0)
            return put_at(root, j, inherited + own), None

        n = len(matrix.pivots)
        start = jnp.zeros((n, width), matrix.pivots.dtype)
        return scan(extend, start, jnp.arange(n, dtype=jnp.int32))[0]

    return root_of(matrix)
