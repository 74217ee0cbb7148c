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

from jaxchol._src.backend.control_flow import add_at, get_at, put_at, scan
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.fusing import sweep
from jaxchol._src.backend.mapping import chunk_size, map_columns
from jaxchol._src.factors.sweeps import Precision, gathered

_LEAST_PIVOT = 0.5  # of d + w, which no exact pivot is below
_DIFFERENCE = 1e-5  # of a site's precision


class Incomplete(NamedTuple):
    matrix: Precision
    is_repaired: Array  # (N,): whether the pivot failed, and the column was made without R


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


@jax.custom_vjp
def logdet_and_variances(
    prior: Precision, slots: Array, diagonal: Array
) -> tuple[Array, Array, Incomplete]:
    """`logdet_gain`, with the posterior variances (N,) in between. In reverse mode only."""
    return _with_slopes(prior, slots, diagonal)[0]


def _with_slopes(prior: Precision, slots: Array, diagonal: Array) -> tuple[tuple, tuple]:
    factor = factorize(prior, slots, diagonal)
    slopes, value = (
        _slopes(prior, slots, factor),
        jnp.log(factor.matrix.pivots / prior.pivots).sum(),
    )
    return (value, slopes[2], factor), (prior, slots, diagonal, slopes)


def _pulled_back(saved: tuple, cotangents: tuple) -> tuple:
    # The variances are the slopes in the diagonal, so their gradient is a change of all slopes
    # along it. A difference gives that by two more sweeps, where autodiff would lose their fusion.
    (prior, slots, diagonal, slopes), (of_value, of_variances, _) = saved, cotangents
    step = _DIFFERENCE / jnp.maximum(jnp.abs(of_variances * slopes[2]).max(), _DIFFERENCE**2)
    moved = _slopes(prior, slots, factorize(prior, slots, diagonal + step * of_variances))
    weights, pivots, of_diagonal = (
        of_value * a + (b - a) / step for a, b in zip(slopes, moved, strict=True)
    )
    no_slope: Array = np.zeros(prior.rows.shape, jax.dtypes.float0)  # type: ignore[assignment]
    return Precision(no_slope, weights, pivots), None, of_diagonal


logdet_and_variances.defvjp(_with_slopes, _pulled_back)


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
