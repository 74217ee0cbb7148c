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
        if self.kernel._outputs(2):
            raise ValueError(
                f"{type(self).__name__} cannot wrap a kernel that numbers outputs or slopes. "
                "Coregional or Derivatives must be the outermost wrapper."
            )
        super().__post_init__()


class Numbered(Wrapper):
    """`kernel` on all columns but the last, which numbers what each row observes."""

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(floating(x)[:, :-1])

    def _checked(self, x: ArrayLike) -> Self:
        name, count = type(self).__name__, self._count(x.shape[1])
        if x.shape[1] < 2:
            raise ValueError(
                f"{name} needs the coordinates and then a column of numbers from 0, but the points "
                "have one column. jaxchol.long_form builds such rows."
            )
        if not checks.is_traced(x):
            numbers, rule = np.asarray(x)[:, -1], f"must be a whole number from 0 to {count - 1}"
            advice, bad = "jaxchol.long_form builds such rows.", ~np.isin(numbers, range(count))
            checks.refuse(f"For {name}, the points' last column", numbers, bad, rule, advice)
        return self._with_positives()._replace(kernel=self.kernel._checked(x[:, :-1]))

    @abc.abstractmethod
    def _count(self, columns: int) -> int: ...

    def _guarded(self, features: Array, x: Array) -> Array:
        """The features and then the numbers; NaN where a traced number is not valid."""
        numbers = np.arange(self._count(x.shape[1]), dtype=x.dtype)
        is_valid = (x[:, -1:] == numbers[None]).any(axis=1)
        return jnp.where(is_valid[:, None], jnp.hstack([features, x[:, -1:]]), jnp.nan)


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
        moved = np.asarray(self._moved(x))
        return self._replace(kernel=self.kernel._started(moved, reach, variance))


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
