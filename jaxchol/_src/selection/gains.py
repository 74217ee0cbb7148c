"""How every greedy rule ranks its candidates.

A gain is the fall in the targets' entropy, half that of their log-determinant, which is also the
fall in a factor's KL divergence.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.mapping import VECTOR

_ROUNDING_ERRORS = 64
_TIE = 1e-9  # scores this close count as equal, so that rounding does not decide on a grid


def negligible(like: Array) -> Array:
    """The fraction of a variance that rounding makes up."""
    return _ROUNDING_ERRORS * jnp.finfo(like.dtype).eps


def best_of(scores: Array) -> Array:
    """The place of the greatest score, none of which is negative, and the first among ties."""
    # Two plain reductions of integers vectorise; argmax, and a maximum that minds NaN, do not.
    bits = lax.bitcast_convert_type(lax.stop_gradient(scores), f"int{8 * scores.dtype.itemsize}")
    top = lax.bitcast_convert_type(_folded(jnp.maximum, bits).max(), scores.dtype)
    places = jnp.arange(len(scores), dtype=jnp.int32)
    tied = jnp.where(scores >= top * (1 - _TIE), places, len(scores) - 1)
    return _folded(jnp.minimum, tied).min()


def _folded(combine: Callable, values: Array) -> Array:
    """Reduce to one vector by whole vectors, where the length allows."""
    if len(values) % VECTOR or len(values) > VECTOR**2:
        return values
    return functools.reduce(combine, values.reshape(-1, VECTOR))


def gain_of(before: Array, after: Array) -> Array:
    """The gain of a variance that falls; capped, since `after` may round to zero or below."""
    return jnp.log(before / jnp.maximum(after, negligible(before) * before)) / 2


def scale_of(variance: Array, taken: Array | bool) -> Array:
    """What makes a column of covariances one of a Cholesky factor, or zero if it is not taken."""
    return jnp.where(taken, lax.rsqrt(jnp.where(taken, variance, 1)), 0)
