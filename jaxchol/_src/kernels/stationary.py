"""What the kernels share that are a function of scaled distance."""

import abc
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import MOST_UNROLLED_DIMENSIONS, Kernel

_ROUNDING = 4 * np.finfo(float).eps  # a column whose values differ by less is constant


def squared_norm(vector: Array) -> Array:
    """The sum of squares over the first axis; written out, it fuses where a reduction would not."""
    if len(vector) > MOST_UNROLLED_DIMENSIONS:
        return jnp.sum(vector**2, axis=0)
    return sum((vector[i] ** 2 for i in range(1, len(vector))), start=vector[0] ** 2)


class Stationary(Kernel):
    """variance * correlation(r^2), where r = |(a - b) / lengthscale|."""

    _positive: ClassVar[tuple[str, ...]] = ("lengthscale", "variance")

    @abc.abstractmethod
    def _correlation(self, squared_distance: Array) -> Array: ...

    def evaluate(self, a: Array, b: Array) -> Array:
        return self._lagged(a, b, None)

    def _lagged(self, a: Array, b: Array, squared_lag: Array | None) -> Array:
        """The covariance with `squared_lag` added to r^2."""
        lengthscale, variance = (getattr(self, name) for name in ("lengthscale", "variance"))
        # Subtracting before scaling keeps the digits of points far from the origin.
        if jnp.ndim(lengthscale) == 0:
            squared = squared_norm(a - b) * lengthscale**-2
        else:
            squared = squared_norm((a - b) * (1 / lengthscale))
        return variance * self._correlation(
            squared if squared_lag is None else squared + squared_lag
        )

    def coordinates(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return x / jnp.broadcast_to(vars(self)["lengthscale"], x.shape)

    def _checked(self, x: ArrayLike) -> Self:
        allowed: dict[str, list[tuple[int, ...]]]
        allowed = {"lengthscale": [(), (x.shape[1],)], "variance": [()]}
        for name, shapes in allowed.items():
            if (shape := jnp.shape(getattr(self, name))) not in shapes:
                raise ValueError(
                    f"{name} has shape {shape}, but the points have {x.shape[1]} coordinates. "
                    f"Give it shape {' or '.join(map(str, shapes))}."
                )
        return self._with_positives()

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        size = np.abs(x).max(axis=0)
        spread = np.where(np.ptp(x, axis=0) > _ROUNDING * size, x.std(axis=0), 0)
        overall = math.hypot(*spread) or 1.0
        if jnp.ndim(vars(self)["lengthscale"]) == 0:
            return self._replace(lengthscale=reach * overall, variance=variance)
        # Along a constant column, a target's rounding must not count as a distance.
        lengths = np.where(spread > 0, reach * spread * math.sqrt(len(spread)), size + overall)
        return self._replace(lengthscale=lengths, variance=variance)
