"""A trace of roughness, which a field without noise needs for a sparse factor.

Where rounding decides a column, or the kernel is very smooth, its weights grow large or spread
evenly. The incomplete factor then drops much of what the data say, more so the more points there
are. White noise would spread the weights too. Roughness keeps them on the nearest points.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Closed, Derived, Kernel, pairwise, parts_of
from jaxchol._src.kernels.linear import Linear
from jaxchol._src.kernels.matern import Matern
from jaxchol._src.kernels.matrix import MatrixKernel
from jaxchol._src.kernels.nonstationary import Nonstationary
from jaxchol._src.kernels.periodic import Periodic
from jaxchol._src.kernels.squared_exponential import SquaredExponential

_CUBIC = 3e-3  # for smooth kernels: the share that is as rough as a Matérn 3/2
_LINEAR_POWER = 3 / 8  # of the precision: 1e-6 in float64, the share that is exponential


class Roughened(Derived):
    """A checked kernel whose correlation r is lowered by t (1 - t) (a t + b), for t^2 = 1 - r.

    That is a series in r with no negative term, so it is positive definite.
    """

    def _checked(self, x: ArrayLike) -> Kernel:
        return Roughened(self.kernel._checked(x))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        parts = list(parts_of(self.kernel))
        cubic = _CUBIC if any(map(_may_be_smooth, parts)) else 0.0
        kernel, features = self.kernel._lifted(x)
        if self._outputs(2) or any(
            isinstance(part, Closed | Linear | MatrixKernel | Nonstationary) for part in parts
        ):
            variances = pairwise(kernel, features.T, features.T)
            scales = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
            return _Lifted(kernel, None, cubic), jnp.column_stack([features, scales])
        return _Lifted(kernel, pairwise(kernel, features[0], features[0]), cubic), features


def _may_be_smooth(part: Kernel) -> bool:
    if isinstance(part, Matern):
        return part.free_nu or part.nu > 2.5
    return isinstance(part, SquaredExponential | Periodic | Closed)


class _Lifted(Kernel):
    kernel: Kernel
    variance: Array | None  # if it varies, each point's last feature is its square root
    cubic: float

    _static = ("cubic",)

    def evaluate(self, a: Array, b: Array) -> Array:
        variance = self.variance
        if variance is None:
            variance, a, b = a[-1] * b[-1], a[:-1], b[:-1]
        covariance, eps = self.kernel.evaluate(a, b), float(jnp.finfo(a.dtype).eps)
        squared = 1 - covariance * (1 / jnp.where(variance == 0, 1, variance))
        is_apart = squared > 8 * eps  # or it is rounding
        t = lax.sqrt(jnp.where(is_apart, squared, 1))
        return covariance - variance * t * (1 - t) * (self.cubic * t + eps**_LINEAR_POWER)
