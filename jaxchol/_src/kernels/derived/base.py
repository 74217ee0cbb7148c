"""What the derived kernels share."""

import jax.numpy as jnp
from jax import Array

from jaxchol._src.kernels.base import Kernel, Outputs


class Derived(Kernel):
    """It is defined by its `_lifted`, and by default has the geometry and outputs of `kernel`."""

    kernel: Kernel

    def evaluate(self, a: Array, b: Array) -> Array:
        kernel, features = self._lifted(jnp.stack([a, b]))
        return kernel.evaluate(*features)

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(x)

    def _outputs(self, columns: int) -> Outputs | None:
        return self.kernel._outputs(columns)
