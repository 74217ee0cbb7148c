"""What the kernels share that give another kernel a different geometry."""

import abc
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel


class Wrapper(Kernel):
    kernel: Kernel

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            name = type(self).__name__
            raise ValueError(
                f"{name} wraps a kernel, as in {name}(Matern(), ...), but got {self.kernel!r}."
            )
        super().__post_init__()


class Warp(Wrapper):
    """`kernel` on points that have each been moved."""

    @abc.abstractmethod
    def _moved(self, x: Array) -> Array:
        """Points (N, D) as the wrapped kernel sees them, (N, D')."""

    def _moved_pair(self, a: Array, b: Array) -> tuple[Array, Array]:
        return self._moved(a[None])[0], self._moved(b[None])[0]

    def _checked_moved(self, x: Array) -> Array:
        """`_moved`, after validating the points and this wrapper's own parameters."""
        return self._moved(x)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.kernel.evaluate(*self._moved_pair(a, b))

    def _lagged(self, a: Array, b: Array, squared_lag: Array) -> Array:
        return self.kernel._lagged(*self._moved_pair(a, b), squared_lag)  # type: ignore[attr-defined]

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(self._moved(floating(x)))

    def _checked(self, x: ArrayLike) -> Kernel:
        return self._replace(kernel=self.kernel._checked(self._checked_moved(x)))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        return self.kernel._lifted(self._moved(x))

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        return self._replace(
            kernel=self.kernel._started(np.asarray(self._moved(x)), reach, variance)
        )


def floating(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def parameter(name: str, value: ArrayLike) -> ArrayLike:
    """A finite array, kept on the host at full precision unless it is JAX's."""
    if checks.is_traced(value):
        return checks.floats(name, value)
    with jax.enable_x64(True):
        array = checks.floats(name, value)
    return value if isinstance(value, Array) else np.asarray(array)
