"""What the derived kernels share."""

from jax import Array

from jaxchol._src.kernels.base import Kernel, OnFeatures, Outputs


class Derived(OnFeatures):
    """By default it has the geometry and outputs of `kernel`."""

    kernel: Kernel

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(x)

    def _outputs(self, columns: int) -> Outputs | None:
        return self.kernel._outputs(columns)
