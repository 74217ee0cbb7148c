"""A field's values and its partial derivatives."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Closed, Kernel, Outputs, Sliced, pairwise, parts_of
from jaxchol._src.kernels.matern import Matern
from jaxchol._src.kernels.matrix import MatrixKernel
from jaxchol._src.kernels.wrapper import Numbered

_STEPS = 2.0 ** np.arange(-60, 40)
_NEAR = 1e-3  # of a step: closer than that, rounding costs more than the limit does
_LEAST_GROWTH = 3.85  # of the variogram as a small step doubles: 4 if smooth, 2 for Brownian paths
_ROUGH = "Derivatives needs a field that has slopes, but {}. Use Matern with nu of 1.5 or more."


class Derivatives(Numbered):
    """Values and slopes of a field with covariance `kernel`, which must be smooth enough.

    The last column of x is 0 for a value, and i for the slope along coordinate i - 1. The
    covariance of two slopes is the mixed second derivative of `kernel`, by autodiff.

    >>> kernel = jc.Derivatives(jc.Matern(nu=1.5, lengthscale=2.0))
    >>> kernel([[5.0, 0], [5.0, 1]]).diagonal().round(9).tolist()  # 3 / lengthscale^2 for a slope
    [1.0, 0.75]
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        _smoothness(self.kernel)

    def _count(self, columns: int) -> int:
        return columns

    def _outputs(self, columns: int) -> Outputs:
        return Outputs(columns, are_slopes=True)

    def evaluate(self, a: Array, b: Array) -> Array:
        return _covariance(self.kernel, a, b)

    def _checked(self, x: ArrayLike) -> "Derivatives":
        kernel = super()._checked(x).kernel
        validity, step = _smoothness(kernel), None
        if any(isinstance(part, Closed) for part in parts_of(kernel)):
            step, growth = _probed(kernel, x[0, :-1])
            is_rough = growth < _LEAST_GROWTH
            if not checks.is_traced(growth) and (axes := np.flatnonzero(is_rough)).size:
                raise ValueError(_ROUGH.format(f"this kernel is rough along coordinate {axes[0]}"))
            validity = validity * jnp.where(is_rough.any(), jnp.nan, 1)
        return _CheckedDerivatives(kernel, step, validity)

    def _started(self, x: ArrayLike, reach: float, variance: ArrayLike) -> Self:
        of_values = float(np.ravel(variance)[0])
        return self._replace(kernel=self.kernel._started(x[:, :-1], reach, of_values))


class _CheckedDerivatives(Derivatives):
    step: Array | None  # (D,): for the user's code, a tiny distance
    validity: ArrayLike  # 1, or NaN if a traced kernel is too rough

    def evaluate(self, a: Array, b: Array) -> Array:
        if self.step is None:
            return _covariance(self.kernel, a, b)
        # A guarded square root has a wrong second derivative at zero, so the limit is taken there.
        is_at_zero = ((jnp.abs(a - b)[:-1] <= _NEAR * self.step) | (self.step == 0)).all()
        step = jnp.pad(jnp.where(is_at_zero, self.step, 0), (0, 1))
        near, far = (_covariance(self.kernel, a, b + n * step) for n in (1, 2))
        return jnp.where(a[-1] + b[-1] == 0, self.kernel.evaluate(a[:-1], b[:-1]), 2 * near - far)

    def _checked(self, x: ArrayLike) -> Self:
        return Numbered._checked(self, x)

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        sites = x[:, :-1]
        kernel, features = self.kernel._lifted(sites)  # slopes are along the sites' own axes
        lifted = self._replace(kernel=kernel if features is sites else self.kernel, validity=None)
        return lifted, self._guarded(sites * self.validity, x)


def of_values(kernel: Kernel) -> Kernel | None:
    """A checked kernel as if each row held a value, or None if it has no slopes."""
    if not any(isinstance(part, Derivatives) for part in parts_of(kernel)):
        return None

    def without_slopes(part: Kernel) -> Kernel:
        return Sliced(part.kernel, 0, -1) if isinstance(part, Derivatives) else part

    return jax.tree.map(without_slopes, kernel, is_leaf=lambda part: isinstance(part, Derivatives))


def _covariance(kernel: Kernel, a: Array, b: Array) -> Array:
    axes = np.arange(1, len(a), dtype=a.dtype)

    def observed(function: Callable, point: Array) -> Array:
        direction = (axes == point[-1]).astype(a.dtype)
        value, slope = jax.jvp(function, (point[:-1],), (direction,))
        return jnp.where(point[-1] == 0, value, slope)

    return observed(lambda p: observed(lambda q: kernel.evaluate(p, q), b), a)


def _smoothness(kernel: Kernel) -> ArrayLike:
    """1. It refuses a built-in kernel that has no slopes, or gives NaN if that is traced."""
    validity: ArrayLike = 1.0
    for part in parts_of(kernel):
        if isinstance(part, MatrixKernel):
            raise ValueError(_ROUGH.format("a MatrixKernel has only indices"))
        if isinstance(part, Matern):
            if checks.is_traced(part.nu):
                validity = validity * jnp.where(part.nu > 1, 1, jnp.nan)
            elif part.nu <= 1:
                raise ValueError(_ROUGH.format(f"a Matern with nu={part.nu:g} is too rough"))
    return validity


@compiled()
def _probed(kernel: Kernel, point: Array) -> tuple[Array, Array]:
    """Along each axis, the least step that rounding does not swamp, and the variogram's growth."""
    kernel, point = lax.stop_gradient((kernel, point))
    steps, here = jnp.asarray(_STEPS, point.dtype), point[:, None, None]
    there = here + jnp.eye(len(point), dtype=point.dtype)[:, :, None] * steps[None, None]
    variances = pairwise(kernel, here, here) + pairwise(kernel, there, there)
    variogram = 1 - 2 * pairwise(kernel, here, there) / variances
    is_clear = variogram[:, :-1] > jnp.finfo(point.dtype).eps ** (2 / 3)
    first, axes = jnp.argmax(is_clear, axis=1), jnp.arange(len(point))
    growth = variogram[axes, first + 1] / variogram[axes, first]
    is_found = is_clear.any(axis=1)
    return jnp.where(is_found, steps[first], 0), jnp.where(is_found, growth, 4)
