"""Random intercepts: the sparse indicators Z (N, q) of the rows' levels, beside their covariance C.

With the levels' standard deviations in a diagonal matrix D, the effects are D u for standard normal
u. Given the data, u has the precision I + D Z' inv(C) Z D, which is the only dense matrix.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.padding import pad_rows, padded, round_up
from jaxchol._src.factors import triangular
from jaxchol._src.factors.rows import RowCovariance
from jaxchol._src.factors.sweeps import gathered
from jaxchol._src.inputs.checks import ArrayLike

_ROWS_AT_ONCE = 256
_LEAST_SPARSITY = 10  # levels for each entry of a row; with fewer, a dense product is quicker


class Indicators(NamedTuple):
    """Z, padded with -1 for rows and with levels that have none."""

    of_rows: ArrayLike  # (N, g): each row's levels
    of_sites: ArrayLike  # (S, c): the levels that occur at each site
    slots: ArrayLike  # (N, g): where a row's stand among those of its site
    factors: ArrayLike  # (q,): of each level

    @classmethod
    def of(cls, levels: np.ndarray, sites: np.ndarray, factors: np.ndarray) -> "Indicators":
        q = len(factors)
        pairs, places = np.unique(sites[:, None].astype(np.int64) * q + levels, return_inverse=True)
        site, level = np.divmod(pairs, q)
        slots = (np.arange(len(pairs)) - np.searchsorted(site, site)).astype(np.int32)
        of_sites = np.full((site[-1] + 1, round_up(int(slots.max()) + 1, 4)), -1, np.int32)
        of_sites[site, slots] = level
        tables = padded((levels, of_sites, slots[places.reshape(levels.shape)]), fill=-1)
        return cls._make([*tables, pad_rows(factors, max(round_up(q, 16), 32))])

    def times(self, effects: Array) -> Array:
        """Z @ effects, for (q, R)."""
        return jnp.where(self.of_rows[:, :1] >= 0, gathered(effects, self.of_rows).sum(axis=1), 0)

    def totals(self, values: Array) -> Array:
        """Z' @ values, for (N, R)."""
        sums = (jax.ops.segment_sum(values, ids, len(self.factors)) for ids in self.of_rows.T)
        return functools.reduce(jnp.add, sums)

    def precision(self, covariance: RowCovariance, variances: Array) -> Array:
        """That of u (q, q), for the factors' variances (g,)."""
        (sites, shares, scales, *_), matrix, update = covariance
        q, ones = len(self.factors), jnp.ones(self.of_rows.shape, shares.dtype)
        means = jnp.zeros(self.of_sites.shape, shares.dtype)
        means = means.at[sites[:, None], self.slots].add(shares[:, None] * ones)

        # A column of L mixes the levels of its k + 1 sites.
        white = matrix.entries[:, :, None] * gathered(means, matrix.table)
        levels = gathered(self.of_sites, matrix.table).reshape(len(white), -1)
        information = _gram(white.reshape(levels.shape), levels, q)
        if update:
            pushed = triangular.multiply(matrix, update.columns)
            explained = self.totals(shares[:, None] * gathered(pushed, sites)) @ update.root
            information -= explained @ explained.T
        totals = covariance.pooling.totals(scales**2)
        of_sites = jnp.where(totals > 0, jnp.sqrt(jnp.where(totals > 0, totals, 1)), 0)
        information += _gram(scales[:, None] * ones, self.of_rows, q)
        information -= _gram(of_sites[:, None] * means, self.of_sites, q)
        spreads = jnp.sqrt(variances)[self.factors]
        return jnp.eye(q, dtype=shares.dtype) + spreads[:, None] * information * spreads[None]


def logdet_and_inverse(precision: Array) -> tuple[Array, Array]:
    """Only the log-determinant has a derivative, and only the first."""
    held = lax.stop_gradient(precision)
    factor, unit = jnp.linalg.cholesky(held), jnp.eye(len(held), dtype=held.dtype)
    inverse = jax.scipy.linalg.cho_solve((factor, True), unit)
    return 2 * jnp.log(jnp.diag(factor)).sum() + jnp.vdot(inverse, precision - held), inverse


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _gram(values: Array, places: Array, size: int) -> Array:
    """A'A, where row i of A has `values[i]` at `places[i]`. Padding has the value zero."""

    def add(total: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        values, places = chunk
        if size < _LEAST_SPARSITY * places.shape[1]:
            rows = _dense(values, places, size)
            return total + rows.T @ rows, None
        pairs, products = (
            places[:, :, None] * size + places[:, None],
            values[:, :, None] * values[:, None],
        )
        return total.ravel().at[pairs].add(products, mode="promise_in_bounds").reshape(
            size, size
        ), None

    return lax.scan(add, jnp.zeros((size, size), values.dtype), _chunks(values, places))[0]


def _gram_gradient(size: int, saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, None]:
    symmetric = cotangent + cotangent.T

    def pull_back(chunk: tuple[Array, Array]) -> Array:
        values, places = chunk
        if size < _LEAST_SPARSITY * places.shape[1]:
            return jnp.take_along_axis(_dense(values, places, size) @ symmetric, places, axis=1)
        among = gathered(symmetric.ravel(), places[:, :, None] * size + places[:, None])
        return (among * values[:, None]).sum(axis=2)

    gradient = lax.collapse(lax.map(pull_back, _chunks(*saved)), 0, 2)[: len(saved[0])]
    return jnp.where(saved[1] >= 0, gradient, 0), None


_gram.defvjp(lambda a, places, size: (_gram(a, places, size), (a, places)), _gram_gradient)


def _chunks(values: Array, places: Array) -> tuple[Array, ...]:
    length = len(values) + -len(values) % _ROWS_AT_ONCE
    arrays = jnp.where(places >= 0, values, 0), jnp.maximum(places, 0)
    return tuple(pad_rows(a, length, 0).reshape(-1, _ROWS_AT_ONCE, a.shape[1]) for a in arrays)


def _dense(values: Array, places: Array, size: int) -> Array:
    rows = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return jnp.zeros((len(values), size), values.dtype).at[rows, places].add(values)
