"""The points to choose among, how every greedy rule ranks them, and the result.

A gain is the fall in the targets' entropy, half that of their log-determinant, which is also the
fall in a factor's KL divergence.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.mapping import VECTOR
from jaxchol._src.kernels.base import Kernel, pairwise

_ROUNDING_ERRORS = 64
_TIE = 1e-9  # scores this close count as equal, so that rounding does not decide on a grid


class Selection(NamedTuple):
    """The result of a selection.

    Attributes:
        indices: The candidates picked, shape (k,), in the order picked and padded with -1.
        gains: Shape (k,): by how much each pick lowered half the log-determinant of the targets'
            covariance, in nats. Zero for padding, and NaN if traced input was not valid.
    """

    indices: Array
    gains: Array


class Candidates(NamedTuple):
    kernel: Kernel
    points: Array  # (D, C)
    noise: Array  # (C,)
    allowed: Array  # (C,)

    def variances(self) -> Array:
        """With the noise, and zero where not allowed."""
        prior = pairwise(self.kernel, self.points, self.points) + self.noise
        return jnp.where(self.allowed, prior, 0)

    def covariances(self, point: Array) -> Array:
        return pairwise(self.kernel, self.points, point[:, None])

    def vetted(self, selection: Selection, valid: Array | bool = True) -> Selection:
        """The selection, or no picks and NaN gains if the input was not finite."""
        valid &= jnp.isfinite(self.variances()).all()
        picks, gains = selection
        return Selection(jnp.where(valid, picks, -1), jnp.where(valid, gains, jnp.nan))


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
