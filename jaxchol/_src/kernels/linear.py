"""A regression with random slopes."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import MOST_UNROLLED_DIMENSIONS, Kernel
from jaxchol._src.kernels.wrapper import floating

_FAINT = 1e-6  # beside coordinates in lengthscales


class Linear(Kernel):
    r"""$\sigma^2 \, a^\top b$: a slope of variance $\sigma^2$ for each coordinate, and no mean.

    Multiplied by a kernel in space, it gives a slope that varies over space. `fit` then cannot tell
    the two variances apart, so hold one with `fixed`.

    Args:
        variance: Of each slope.

    >>> in_space = jc.OnColumns(jc.Matern(nu=0.5), 0)
    >>> round((in_space * jc.OnColumns(jc.Linear(), 1))([[0, 2]], [[1, 5]]).item(), 3)
    3.679
    """

    variance: ArrayLike = 1.0

    _positive: ClassVar[tuple[str, ...]] = ("variance",)

    def evaluate(self, a: Array, b: Array) -> Array:
        if len(a) > MOST_UNROLLED_DIMENSIONS:
            return self.variance * jnp.sum(a * b)
        return self.variance * sum(a[i] * b[i] for i in range(len(a)))

    def coordinates(self, x: Array) -> Array:
        # Far points are as correlated as near ones, so these only break another kernel's ties.
        return _FAINT * jnp.arcsinh(floating(x))

    def _checked(self, x: ArrayLike) -> Self:
        if jnp.ndim(self.variance):
            raise ValueError(
                "A Linear's variance must be one number. For one each, add several OnColumns."
            )
        return self._with_positives()

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        return self._replace(variance=variance / (float(np.mean(np.sum(x**2, axis=1))) or 1.0))
