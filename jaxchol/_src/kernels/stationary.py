"""What the kernels share that are a function of scaled distance."""

import abc
import functools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxchol._src.backend.fusing import computed_once
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import MOST_UNROLLED_DIMENSIONS, Kernel

_ROUNDING = 4 * np.finfo(float).eps  # a column whose values differ by less is constant
_MOST_REPEATED_TERMS = 3  # of a distance: so few cost less to repeat than to store
_MOST_WRITTEN_TERMS = 64


def squared_norm(vector: Array) -> Array:
    """The sum of squares over the first axis; written out, it fuses where a reduction would not."""
    if len(vector) > MOST_UNROLLED_DIMENSIONS:
        return jnp.sum(vector**2, axis=0)
    return sum((vector[i] ** 2 for i in range(1, len(vector))), start=vector[0] ** 2)


def _squared_distance(a: Array, b: Array, lengthscale: ArrayLike) -> Array:
    # Subtracting before scaling keeps the digits of points far from the origin.
    if _MOST_REPEATED_TERMS < len(a) <= _MOST_WRITTEN_TERMS:
        return _scaled_squares(a - b, 1 / lengthscale)
    if jnp.ndim(lengthscale) == 0:
        return squared_norm(a - b) * lengthscale**-2
    return squared_norm((a - b) * (1 / lengthscale))


@jax.custom_jvp
@jax.jit
def _scaled_squares(lags: Array, rates: Array) -> Array:
    """`squared_norm(rates * lags)` for many coordinates, computed once for all its uses."""
    rates = jnp.broadcast_to(rates, lags.shape)
    total = functools.reduce(jnp.add, ((lags[i] * rates[i]) ** 2 for i in range(len(lags))))
    return computed_once(total, total)


@functools.partial(_scaled_squares.defjvp, symbolic_zeros=True)
def _scaled_squares_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # Reverse mode through a sum that is written out would take D terms for each of D slopes.
    (lags, rates), (of_lags, of_rates) = primals, tangents
    total, changes = _scaled_squares(lags, rates), []
    if not isinstance(of_lags, SymbolicZero):
        changes.append(jnp.sum(rates * lags * (2 * rates * of_lags)))
    if not isinstance(of_rates, SymbolicZero) and jnp.ndim(rates):
        changes.append(jnp.sum(rates * lags * lags * (2 * of_rates)))
    elif not isinstance(of_rates, SymbolicZero):
        changes.append(total * (2 * of_rates / rates))
    return total, computed_once(functools.reduce(jnp.add, changes), total)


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
        squared = _squared_distance(a, b, lengthscale)
        squared = squared if squared_lag is None else squared + squared_lag
        return variance * self._correlation(squared)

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
