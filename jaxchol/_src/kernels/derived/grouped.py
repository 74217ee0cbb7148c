"""A kernel with random intercepts, which gives their variances a place among its parameters."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Derived, Kernel, Outputs, Sliced, Sum

_SHARE = 0.2  # of the variance, with which all the groups together start


class Grouped(Derived):
    """The first g columns number a row's levels, and `kernel` reads the rest."""

    group_variances: ArrayLike  # (g,)

    _positive: ClassVar[tuple[str, ...]] = ("group_variances",)

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(self._moved(x))

    def _moved(self, x: ArrayLike) -> ArrayLike:
        return x[:, len(self.group_variances) :]

    def _outputs(self, columns: int) -> Outputs | None:
        return self.kernel._outputs(columns - len(self.group_variances))

    def _checked(self, x: ArrayLike) -> Self:
        return self._with_positives()._replace(kernel=self.kernel._checked(self._moved(x)))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        (kernel, features), g = self.kernel._lifted(self._moved(x)), len(self.group_variances)
        terms = Sliced(_SameLevel(self.group_variances), 0, g), Sliced(kernel, g, None)
        return Sum(*terms), jnp.hstack([x[:, :g], features])

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        kernel = self.kernel._started(self._moved(x), reach, variance * (1 - _SHARE))
        return self._with_share_of(variance)._replace(kernel=kernel)

    def _with_share_of(self, variance: ArrayLike) -> Self:
        g = len(self.group_variances)
        return self._replace(group_variances=np.full(g, _SHARE * np.min(variance) / g))


class _SameLevel(Kernel):
    variances: Array

    def evaluate(self, a: Array, b: Array) -> Array:
        terms = [jnp.where(a[i] == b[i], self.variances[i], 0) for i in range(len(a))]
        return sum(terms[1:], terms[0])


def ungrouped(kernel: Kernel) -> tuple[Kernel, ArrayLike]:
    """The field's own kernel, and the variances of any groups."""
    if isinstance(kernel, Grouped):
        return kernel.kernel, kernel.group_variances
    return kernel, np.zeros(0)
