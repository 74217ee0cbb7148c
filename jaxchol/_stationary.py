"""Kernels that are a function of scaled distance."""

import abc
import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxchol._checks import ArrayLike
from jaxchol._kernel import Kernel

_MOST_UNROLLED_DIMENSIONS = 16


def squared_norm(vector: Array) -> Array:
    """The sum of squares over the first axis; written out, it fuses where a reduction would not."""
    if len(vector) > _MOST_UNROLLED_DIMENSIONS:
        return jnp.sum(vector**2, axis=0)
    return sum((vector[i] ** 2 for i in range(1, len(vector))), start=vector[0] ** 2)


class _Stationary(Kernel):
    """variance * correlation(r^2), where r = |(a - b) / lengthscale|."""

    _positive: ClassVar[tuple[str, ...]] = ("lengthscale", "variance")

    @abc.abstractmethod
    def _correlation(self, squared_distance: Array) -> Array: ...

    def evaluate(self, a: Array, b: Array) -> Array:
        lengthscale, variance = (getattr(self, name) for name in ("lengthscale", "variance"))
        # Subtracting before scaling keeps the digits of points far from the origin.
        if jnp.ndim(lengthscale) == 0:
            return variance * self._correlation(squared_norm(a - b) * lengthscale**-2)
        return variance * self._correlation(squared_norm((a - b) * (1 / lengthscale)))

    def coordinates(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return x / jnp.broadcast_to(vars(self)["lengthscale"], x.shape)

    def _checked(self, x: Array) -> Self:
        allowed = {"lengthscale": [(), (x.shape[1],)], "variance": [()]}
        for name, shapes in allowed.items():
            if (shape := jnp.shape(getattr(self, name))) not in shapes:
                raise ValueError(
                    f"{name} has shape {shape}, but the points have {x.shape[1]} coordinates. "
                    f"Give it shape {' or '.join(map(str, shapes))}."
                )
        return super()._checked(x)

    def _started(self, x: Array, reach: float, variance: float) -> Self:
        spread = x.std(axis=0)
        overall = math.hypot(*spread.tolist()) or 1.0
        if jnp.ndim(vars(self)["lengthscale"]) == 0:
            return self._replace(lengthscale=reach * overall, variance=variance)
        spread = jnp.where(spread > 0, spread * math.sqrt(len(spread)), overall)
        return self._replace(lengthscale=reach * spread, variance=variance)


class Matern(_Stationary):
    """The Matérn kernel, in scikit-learn's convention.

    With s = sqrt(2 nu) |(a - b) / lengthscale|, it is `variance * exp(-s)` times 1 for nu = 1/2,
    1 + s for nu = 3/2, and 1 + s + s^2 / 3 for nu = 5/2.

    Args:
        nu: The smoothness.
        lengthscale: One length, or one for each coordinate, shape (D,).
        variance: The covariance at distance zero.

    >>> round(jc.Matern(nu=0.5, lengthscale=2.0)([0.0], [2.0]).item(), 4)
    0.3679
    """

    nu: ArrayLike = 1.5
    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0

    def __post_init__(self) -> None:
        if self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, but is {self.nu}.")
        super().__post_init__()

    def _is_static(self, name: str) -> bool:
        return name == "nu"

    def _correlation(self, squared_distance: Array) -> Array:
        # The square root has no derivative at zero, so a series stands in there.
        at_zero = squared_distance == 0
        s = jnp.sqrt(2 * self.nu * jnp.where(at_zero, 1, squared_distance))
        if self.nu == 0.5:
            return jnp.where(at_zero, 1, jnp.exp(-s))
        polynomial = 1 + s if self.nu == 1.5 else 1 + s + s * s * (1 / 3)
        series = 1 - self.nu / (2 * self.nu - 2) * squared_distance
        return jnp.where(at_zero, series, polynomial * jnp.exp(-s))


class SquaredExponential(_Stationary):
    """The kernel `variance * exp(-r^2 / 2)`, where r = |(a - b) / lengthscale|.

    `lengthscale` is one length or has shape (D,). So smooth a kernel needs noise on dense data.

    >>> round(jc.SquaredExponential(lengthscale=[1.0, 2.0])([[0, 0]], [[1, 2]]).item(), 4)
    0.3679
    """

    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0

    def _correlation(self, squared_distance: Array) -> Array:
        return jnp.exp(-0.5 * squared_distance)
