"""Many small Cholesky factorizations at once, with the batch on the last axis.

Each step of the textbook loops is then a vector operation, where LAPACK would spend its time on
overhead (and, batched inside `shard_map`, can deadlock). Those loops suit one kernel on a CPU.
Derivatives and other devices get a form with fewer, larger steps.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import get_at, put_at, repeat, scan
from jaxchol._src.backend.fusing import faster_by
from jaxchol._src.factors.cholesky.packed import covariances, place_of, points_of
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import Field

_MOST_COORDINATES = 2**23  # of all the pairs in a batch
_LANES = 64  # with 32 or fewer, LLVM unrolls a step and loses its vectors
_SINGULAR = 8  # a pivot below so many rounding errors of its variance is no pivot


class Cholesky(NamedTuple):
    """Lower-triangular factors C of B covariance matrices of size S."""

    lower: Array  # (S (S - 1) / 2 + 1, B): the entries below the diagonal, row after row
    scale: Array  # (S, B): 1 / C[j, j]; zero for padding, which removes it from every solve

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """inv(C) @ values, or inv(C') @ values, for values of shape (S, R, B)."""
        return (_backward if transpose else _forward)(self, values)


def batch_size(field: Field, size: int) -> int:
    """How many matrices of this size to factor at once."""
    fitting = max(_MOST_COORDINATES // (size * size * field.x.shape[1]), 1)
    return min(_LANES, 2 ** (fitting.bit_length() - 1))


def least_pivots(variances: Array) -> Array:
    return _SINGULAR * jnp.finfo(variances.dtype).eps * variances


def factorize(field: Field, rows: Array, matrices: Array | None = None) -> Cholesky:
    """Factor the points' packed covariances plus their noise. A singular matrix gives NaN."""
    if matrices is None:
        matrices = covariances(field.kernel, points_of(field, rows))
    return _eliminated(lax.collapse(matrices, 0, 2), field.noise_at(rows), rows)


def _scale_of(variance: Array, prior: Array, row: Array) -> Array:
    variance = jnp.where(variance > least_pivots(prior), variance, jnp.nan)
    return jnp.where(row >= 0, lax.rsqrt(jnp.where(row >= 0, variance, 1)), 0)


def _start(i: ArrayLike) -> ArrayLike:
    """Of row i in `lower`."""
    return (i * (i - 1)) >> 1


def _by_entries(matrices: Array, noise: Array, rows: Array) -> Cholesky:
    size, batch = rows.shape

    def less_products(rest: Array, lower: Array, i: Array, j: Array) -> Array:
        a, b = _start(i), _start(j)
        return repeat(0, j, lambda k, now: now - get_at(lower, a + k) * get_at(lower, b + k), rest)

    def add_row(i: Array, factor: Cholesky) -> Cholesky:
        def add_entry(j: Array, lower: Array) -> Array:
            rest = less_products(get_at(matrices, place_of(i, j, size)), lower, i, j)
            return put_at(lower, _start(i) + j, rest * get_at(factor.scale, j))

        lower = repeat(0, i, add_entry, factor.lower)
        prior = get_at(matrices, i) + get_at(noise, i)
        scale = _scale_of(less_products(prior, lower, i, i), prior, get_at(rows, i))
        return Cholesky(lower, put_at(factor.scale, i, scale))

    lower = jnp.zeros((_start(size) + 1, batch), noise.dtype)
    return repeat(0, size, add_row, Cholesky(lower, jnp.zeros_like(noise)))


@faster_by(_by_entries)
def _eliminated(matrices: Array, noise: Array, rows: Array) -> Cholesky:
    size = len(rows)
    places = np.arange(size, dtype=np.int32)

    def eliminate(rest: Array, step: tuple) -> tuple[Array, tuple[Array, Array]]:
        j, prior, own, row = step
        column = get_at(rest, j)
        scale = _scale_of(get_at(column, j) + own, prior, row)
        column = jnp.where(places[:, None] > j, column * scale[None], 0)
        return rest - column[:, None] * column[None], (column, scale)

    greater, lesser = _sorted_pairs(size)
    whole = matrices[place_of(greater, lesser, size)]
    columns, scale = scan(eliminate, whole, (places, matrices[:size] + noise, noise, rows))[1]
    i, j = (np.append(a, 0).astype(np.int32) for a in np.tril_indices(size, -1))
    return Cholesky(columns[j, i], scale)


def _sorted_pairs(size: int) -> np.ndarray:
    """For each entry of a square matrix, the greater and the lesser of its indices."""
    return np.sort(np.indices((size, size), np.int32), axis=0)[::-1]


def _substituted(factor: Cholesky, values: Array, transpose: bool) -> Array:
    size = len(values)

    def add_row(step: Array, solved: Array) -> Array:
        i = size - 1 - step if transpose else step

        def subtract(j: Array, rest: Array) -> Array:
            entry = get_at(factor.lower, _start(j) + i if transpose else _start(i) + j)
            return rest - entry[None] * get_at(solved, j)

        start, stop = (i + 1, size) if transpose else (0, i)
        rest = repeat(start, stop, subtract, get_at(values, i))
        return put_at(solved, i, rest * get_at(factor.scale, i)[None])

    return repeat(0, size, add_row, jnp.zeros_like(values))


def _solved(factor: Cholesky, values: Array, transpose: bool) -> Array:
    def substitute(rest: Array, step: tuple) -> tuple[Array, Array]:
        j, entries, scale = step
        solved = get_at(rest, j) * scale[None]
        return rest - entries[:, None] * solved[None], solved

    i, j = _sorted_pairs(len(values))
    entries = factor.lower[_start(i) + j]  # the surplus ones change only rows that are done with
    steps = np.arange(len(values), dtype=np.int32), entries, factor.scale
    return scan(substitute, values, steps, reverse=transpose)[1]


_forward, _backward = (
    faster_by(functools.partial(_substituted, transpose=t))(functools.partial(_solved, transpose=t))
    for t in (False, True)
)


def pick_members(values: Array, members: Array) -> Array:
    """`values` (S, ..., B) at the places `members` (M, B), as (M, ..., B); zero for padding."""
    members = jnp.expand_dims(members, range(1, values.ndim - 1))
    return jnp.where(members >= 0, jnp.take_along_axis(values, members, 0, mode="clip"), 0)
