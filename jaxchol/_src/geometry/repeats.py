"""Rows at one site, which say no more than their precision-weighted mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import array_library, inverse
from jaxchol._src.inputs.checks import ArrayLike


class Pooled(NamedTuple):
    """For each row, of its site."""

    values: Array  # (N, R): the mean
    noise: Array  # (N,): the variance of that mean


def first_at_site(x: ArrayLike) -> ArrayLike:
    """For each row, the first row with the same coordinates."""
    xp = array_library(x)
    x = np.asarray(x) if xp is np else jax.lax.stop_gradient(x)
    if xp is np and np.diff(np.sort(x[:, 0])).all():  # as is usual, and far quicker to tell
        return np.arange(len(x), dtype=np.int32)
    keys = x.T[::-1] if x.shape[1] <= 4 else (x[:, 0], (x * _mixing(x)).sum(axis=1))
    order = xp.lexsort(keys).astype(np.int32)
    is_new = (x[order] != xp.roll(x[order], 1, axis=0)).any(axis=1)
    starts = xp.where(is_new, np.arange(len(x), dtype=np.int32), 0)
    starts = np.maximum.accumulate(starts) if xp is np else jax.lax.cummax(starts)
    return order[starts][inverse(order)]


def _mixing(x: ArrayLike) -> np.ndarray:
    """Weights that make one key of many columns. A clash could only leave equal rows apart."""
    return np.random.default_rng(0).uniform(1, 2, (1, x.shape[1])).astype(x.dtype)


@compiled()
def pooled(first: Array, values: Array, noise: Array) -> Pooled:
    """A row without noise decides its site, and two such give NaN. Padding (-1) stays alone."""
    first = jnp.where(first < 0, jnp.arange(len(first), dtype=first.dtype), first)

    def total(rows: Array) -> Array:
        return jax.ops.segment_sum(rows, first, len(first))[first]

    noise = jnp.broadcast_to(noise, first.shape)
    is_alone = total(jnp.ones_like(first)) == 1
    safe = jnp.where(is_alone, 1, noise)
    scale = total(safe) * jnp.where(total((safe == 0).astype(int)) > 1, jnp.nan, 1)
    precision = 1 / jnp.maximum(safe / scale, jnp.finfo(noise.dtype).eps ** 2)
    shares = precision / total(precision)
    merged = jnp.where(is_alone, noise, scale / total(precision))
    return Pooled(total(shares[:, None] * values), merged)
