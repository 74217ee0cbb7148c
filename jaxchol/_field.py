"""A kernel with its points and noise: the covariance matrix that is never formed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxchol import _checks
from jaxchol._checks import ArrayLike
from jaxchol._kernel import Kernel, checked
from jaxchol._padding import padded


class Field(NamedTuple):
    kernel: Kernel
    x: Array  # (N, D)
    noise: Array  # () or (N,)

    @classmethod
    def checked(cls, kernel: Kernel, x: ArrayLike, noise: ArrayLike) -> "Field":
        x = _checks.sites(x)
        return cls(checked(kernel, x), x, _checks.noise(noise, x))

    def padded(self) -> "Field":
        return Field(self.kernel, *padded((self.x, self.noise)))

    def lifted(self) -> "Field":
        return Field(*self.kernel._lifted(self.x), self.noise)

    def points_at(self, rows: Array) -> Array:
        """Shape (D, *rows.shape)."""
        return jnp.moveaxis(take(self.x, rows), -1, 0)

    def noise_at(self, rows: Array) -> Array:
        return take(self.noise, rows) if self.noise.ndim else jnp.full(rows.shape, self.noise)


def take(array: Array, rows: Array) -> Array:
    """`array[rows]`, with row 0 for padding and NaN beyond the end."""
    return array.at[jnp.maximum(rows, 0)].get(mode="fill", wrap_negative_indices=False)
