"""The sparse indicators Z (N, q) of the rows' levels, and products of such matrices."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.padding import pad_rows, padded, round_up
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.factors.triangular import gathered
from jaxchol._src.inputs.checks import ArrayLike

_ROWS_AT_ONCE = 256
_LEAST_SPARSITY = 10  # columns for each entry of a row; with fewer, a dense product is quicker


class SparseRows(NamedTuple):
    """The matrix (n, width) whose row i has `entries[i]` in `columns[i]`. Padding holds zeros."""

    entries: Array  # (n, c)
    columns: Array  # (n, c)
    width: int

    def scaled(self, scales: Array) -> "SparseRows":
        return self._replace(entries=scales[:, None] * self.entries)

    def times(self, values: Array) -> Array:
        return (self.entries[:, :, None] * gathered(values, self.columns)).sum(axis=1)

    def transposed_times(self, values: Array) -> Array:
        def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
            return total.at[slot[1]].add(slot[0][:, None] * values), None

        zero = jnp.zeros((self.width, values.shape[1]), values.dtype)
        return lax.scan(add, zero, (self.entries.T, self.columns.T))[0]

    def dense(self) -> Array:
        rows = jnp.arange(len(self.entries), dtype=jnp.int32)[:, None]
        zero = jnp.zeros((len(rows), self.width), self.entries.dtype)
        return zero.at[rows, self.columns].add(self.entries)

    def gram(self) -> Array:
        """Its transpose times itself. It is differentiable in reverse mode only."""
        return _gram(*self)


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

    def scaled(self, variances: Array) -> SparseRows:
        """Z D, with the levels' standard deviations in D, from the factors' variances (g,)."""
        entries = jnp.where(self.of_rows >= 0, jnp.sqrt(variances)[None], 0)
        return SparseRows(entries, self.of_rows, len(self.factors))

    def means(self, rows: SparseRows, pooling: Pooling) -> SparseRows:
        """The sites' means of a matrix with the nonzeros of Z."""
        zero = jnp.zeros(self.of_sites.shape, rows.entries.dtype)
        entries = zero.at[pooling.sites[:, None], self.slots].add(rows.scaled(pooling.shares)[0])
        return SparseRows(entries, self.of_sites, rows.width)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _gram(entries: Array, columns: Array, width: int) -> Array:
    def add(total: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        entries, columns = chunk
        if width < _LEAST_SPARSITY * columns.shape[1]:
            rows = SparseRows(entries, columns, width).dense()
            return total + (rows.T @ rows).ravel(), None
        products = entries[:, :, None] * entries[:, None]
        return total.at[_pairs(columns, width)].add(products, mode="promise_in_bounds"), None

    zero = jnp.zeros(width**2, entries.dtype)
    return lax.scan(add, zero, _chunks(entries, columns))[0].reshape(width, width)


def _gram_gradient(width: int, saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, None]:
    symmetric = cotangent + cotangent.T

    def pull_back(chunk: tuple[Array, Array]) -> Array:
        entries, columns = chunk
        if width < _LEAST_SPARSITY * columns.shape[1]:
            products = SparseRows(entries, columns, width).dense() @ symmetric
            return jnp.take_along_axis(products, columns, axis=1)
        return (gathered(symmetric.ravel(), _pairs(columns, width)) * entries[:, None]).sum(axis=2)

    gradient = lax.collapse(lax.map(pull_back, _chunks(*saved)), 0, 2)[: len(saved[0])]
    return jnp.where(saved[1] >= 0, gradient, 0), None


_gram.defvjp(lambda a, columns, width: (_gram(a, columns, width), (a, columns)), _gram_gradient)


def _pairs(columns: Array, width: int) -> Array:
    """Where each pair of a row's columns stands in the flattened Gram matrix."""
    return columns[:, :, None] * width + columns[:, None]


def _chunks(entries: Array, columns: Array) -> tuple[Array, ...]:
    length = len(entries) + -len(entries) % _ROWS_AT_ONCE
    arrays = jnp.where(columns >= 0, entries, 0), jnp.maximum(columns, 0)
    return tuple(pad_rows(a, length, 0).reshape(-1, _ROWS_AT_ONCE, a.shape[1]) for a in arrays)
