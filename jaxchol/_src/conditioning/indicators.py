"""The sparse indicators Z (N, q) of the rows' levels, and products of such matrices."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import map_chunks, sum_chunks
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

    def gram(self, weights: Array, table: Array, mesh: Devices) -> Array:
        """M'M, where row i of M combines the rows `table[i]` with `weights[i]`; both (n', s).

        It is differentiable in reverse mode only.
        """
        entries = jnp.where(self.columns >= 0, self.entries, 0)
        return _gram(entries, weights, self.columns.clip(0), table, self.width, mesh)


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
        width = round_up(int(slots.max()) + 1, 1 if slots.max() < levels.shape[1] else 4)
        of_sites = np.full((site[-1] + 1, width), -1, np.int32)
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


def _combined(rows: tuple, chunk: tuple, width: int) -> SparseRows:
    weights, table = chunk
    entries = jnp.where(table >= 0, weights, 0)[:, :, None] * gathered(rows[0], table)
    return SparseRows(lax.collapse(entries, 1), lax.collapse(gathered(rows[1], table), 1), width)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4, 5))
def _gram(
    entries: Array, weights: Array, columns: Array, table: Array, width: int, mesh: Devices
) -> Array:
    def add(total: Array, rows: tuple, chunk: tuple) -> Array:
        part = _combined(rows, chunk, width)
        if _is_dense(part):
            return total + ((dense := part.dense()).T @ dense).ravel()
        products = part.entries[:, :, None] * part.entries[:, None]
        return total.at[_pairs(part)].add(products, mode="promise_in_bounds")

    zero, rows = jnp.zeros(width**2, entries.dtype), (entries, columns)
    return sum_chunks(add, zero, rows, (weights, table), _ROWS_AT_ONCE, mesh).reshape(width, width)


def _gram_gradient(width: int, mesh: Devices, saved: tuple, cotangent: Array) -> tuple:
    def pull_back(shared: tuple, chunk: tuple) -> Array:
        symmetric, part = shared[0], _combined(shared[1], chunk, width)
        if _is_dense(part):
            return jnp.take_along_axis(part.dense() @ symmetric, part.columns, axis=1)
        return (gathered(symmetric.ravel(), _pairs(part)) * part.entries[:, None]).sum(axis=2)

    entries, weights, columns, table = saved
    shared = cotangent + cotangent.T, (entries, columns)
    of_combined = map_chunks(pull_back, shared, (weights, table), _ROWS_AT_ONCE, mesh)
    chain = jax.vjp(lambda a, b: _combined((a, columns), (b, table), width)[0], entries, weights)[1]
    return *chain(of_combined), None, None


_gram.defvjp(lambda *arguments: (_gram(*arguments), arguments[:4]), _gram_gradient)


def _is_dense(rows: SparseRows) -> bool:
    return rows.width < _LEAST_SPARSITY * rows.columns.shape[1]


def _pairs(rows: SparseRows) -> Array:
    """Where each pair of a row's columns stands in the flattened Gram matrix."""
    return rows.columns[:, :, None] * rows.width + rows.columns[:, None]
