"""The points to choose among, and the result of choosing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxchol._src.kernels.base import Kernel, pairwise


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
