"""Seasons and other cycles."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, OnFeatures
from jaxchol._src.kernels.squared_exponential import SquaredExponential
from jaxchol._src.kernels.wrapper import floating


class Periodic(OnFeatures):
    r"""A kernel that repeats: with the variance $\sigma^2$, period $p$ and lengthscale $\ell$,

    $$\sigma^2 \exp \Big( -\frac{2}{\ell^2} \sum_d \sin^2 \frac{\pi (a_d - b_d)}{p_d} \Big).$$

    Args:
        period: One, or one for each coordinate, shape (D,). `fit` starts from it.
        lengthscale: In radians of the cycle: 1 allows about three bends in it.
        variance: The covariance at any whole number of periods.

    >>> jc.Periodic(period=12.0)([0.0], [6.0, 24.0]).round(4).tolist()
    [[0.1353, 1.0]]
    """

    period: ArrayLike
    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0

    _positive: ClassVar[tuple[str, ...]] = ("period", "lengthscale", "variance")

    def coordinates(self, x: Array) -> Array:
        return self._lifted(floating(x))[1] / self.lengthscale

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        """It is a squared exponential on a circle."""
        angles = 2 * math.pi * (x / jnp.broadcast_to(self.period, x.shape) % 1)
        scales = {"lengthscale": self.lengthscale, "variance": self.variance}
        on_circle = SquaredExponential()._replace(**scales)
        return on_circle, jnp.hstack([jnp.cos(angles), jnp.sin(angles)])

    def _checked(self, x: ArrayLike) -> Self:
        if jnp.shape(self.period) not in ((), (x.shape[1],)):
            raise ValueError(
                f"period has shape {jnp.shape(self.period)}, but the points have {x.shape[1]} "
                "coordinates. Give one period, or one for each, or pick columns with OnColumns."
            )
        if jnp.ndim(self.lengthscale) or jnp.ndim(self.variance):
            raise ValueError("A Periodic's lengthscale and variance must each be one number.")
        return self._with_positives()

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        return self._replace(variance=variance)
