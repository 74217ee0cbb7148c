"""The squared exponential kernel."""

import jax.numpy as jnp
from jax import Array

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.stationary import Stationary


class SquaredExponential(Stationary):
    r"""$\text{variance} \cdot e^{-r^2 / 2}$, where $r = \|(a - b) / \text{lengthscale}\|$.

    `lengthscale` is one length or has shape (D,). So smooth a kernel needs noise on dense data.

    >>> round(jc.SquaredExponential(lengthscale=[1.0, 2.0])([[0, 0]], [[1, 2]]).item(), 4)
    0.3679
    """

    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0

    def _correlation(self, squared_distance: Array) -> Array:
        return jnp.exp(-0.5 * squared_distance)
