"""The Matérn family."""

import functools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxchol._src.backend.elementary import decay
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels import bessel
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.stationary import Stationary

_POLYNOMIALS = {
    0.5: lambda s: 1,
    1.5: lambda s: 1 + s,
    2.5: lambda s: 1 + s + s * s * (1 / 3),
    3.5: lambda s: 1 + s + s * s * (2 / 5 + s * (1 / 15)),
}


class Matern(Stationary):
    r"""The Matérn kernel, in scikit-learn's convention.

    With the variance $\sigma^2$ and the lengthscale $\ell$, it is

    $$\sigma^2 \frac{2^{1 - \nu}}{\Gamma(\nu)} s^\nu K_\nu(s), \qquad
    s = \sqrt{2 \nu} \, \|(a - b) / \ell\|.$$

    A held nu of 1/2, 3/2, 5/2 or 7/2 is fastest: that is $\sigma^2 e^{-s}$ times 1, $1 + s$,
    $1 + s + s^2 / 3$ or $1 + s + 2 s^2 / 5 + s^3 / 15$.

    Args:
        nu: The smoothness, above 0 and at most 100.
        lengthscale: One length, or one for each coordinate, shape (D,).
        variance: The covariance at distance zero.
        free_nu: Make nu a parameter, which `fit` estimates and `jax.grad` reaches (up to second
            derivatives). Otherwise it is held, unless it is a JAX array.

    >>> round(jc.Matern(nu=0.5, lengthscale=2.0)([0.0], [2.0]).item(), 4)
    0.3679
    >>> slopes = jax.grad(lambda kernel: kernel([0.0], [1.0])[0, 0])(jc.Matern(1.0, free_nu=True))
    >>> round(slopes.nu.item(), 4)
    0.1025
    """

    nu: ArrayLike = 1.5
    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0
    free_nu: bool = False

    _positive: ClassVar[tuple[str, ...]] = ("nu", "lengthscale", "variance")
    _limits: ClassVar[dict[str, tuple[float, float]]] = {"nu": (0.05, 50.0)}

    def __post_init__(self) -> None:
        if isinstance(self.nu, float | int) and self.nu == math.inf:
            raise ValueError("nu must be finite. For its limit, use SquaredExponential.")
        super().__post_init__()
        vars(self)["free_nu"] = bool(self.free_nu) or isinstance(self.nu, Array)
        self._checked_nu()

    def _is_static(self, name: str) -> bool:
        return name == "free_nu" or (name == "nu" and not self.free_nu)

    def _checked_nu(self) -> ArrayLike:
        if (shape := jnp.shape(self.nu)) != ():
            raise ValueError(f"nu must be one number, but has shape {shape}.")
        if checks.is_traced(self.nu):
            return self.nu * jnp.where(self.nu <= bessel.MOST_NU, 1, jnp.nan)
        if float(self.nu) > bessel.MOST_NU:
            raise ValueError(
                f"nu must be at most {bessel.MOST_NU:g}, but is {self.nu}. "
                "Use SquaredExponential, which is the limit."
            )
        return self.nu

    def _checked(self, x: ArrayLike) -> Self:
        kernel = super()._checked(x)
        return kernel._replace(nu=kernel._checked_nu())

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        return (self._tabulated(x.dtype) if self.free_nu else self), x

    def _tabulated(self, dtype: DTypeLike) -> "_TabulatedMatern":
        nu = jnp.asarray(self.nu, dtype)
        return _TabulatedMatern(nu, self.lengthscale, self.variance, bessel.free_table(nu))

    def _correlation(self, squared_distance: Array) -> Array:
        if self.free_nu:
            return self._tabulated(squared_distance.dtype)._correlation(squared_distance)
        if self.nu not in _POLYNOMIALS:
            return _any_matern(bessel.held_table(self.nu), self.nu, squared_distance)
        return _half_integer(self.nu, 2 * self.nu * squared_distance)


class _TabulatedMatern(Stationary):
    """A Matérn kernel with a free nu, and the table for that nu."""

    nu: Array
    lengthscale: ArrayLike
    variance: ArrayLike
    table: bessel.Table

    _positive: ClassVar[tuple[str, ...]] = ()  # checked before it is built

    def _correlation(self, squared_distance: Array) -> Array:
        return _any_matern(self.table, self.nu, squared_distance)


def _closed_form(nu: float, squared: Array) -> Array:
    # The square root has no derivative at zero, so a series stands in there.
    at_zero = squared == 0
    s = jnp.sqrt(jnp.where(at_zero, 1, squared))
    series = 1 if nu == 0.5 else 1 - squared / (4 * nu - 4)
    return jnp.where(at_zero, series, _POLYNOMIALS[nu](s) * decay(s))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_exact_slope(nu: float, squared: Array) -> Array:
    return _closed_form(nu, squared)


@_with_exact_slope.defjvp
def _slope(nu: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # It is a Matérn of one order less. The product rule would cancel between close points.
    slope = _half_integer(nu - 1, *primals) * (1 / (4 - 4 * nu))
    return _with_exact_slope(nu, *primals), slope * tangents[0]


def _half_integer(nu: float, squared: Array) -> Array:
    """The correlation at s^2 = `squared`."""
    return _closed_form(nu, squared) if nu == 0.5 else _with_exact_slope(nu, squared)


def _any_matern(table: bessel.Table, nu: ArrayLike, squared_distance: Array) -> Array:
    squared = 2 * nu * squared_distance
    # The logarithm has no value at zero, so a series stands in. Up to nu = 1 it has no slope.
    at_zero = squared == 0
    slope = jnp.where(nu > 1, 0.25 / jnp.where(nu > 1, nu - 1, 1), 0)
    elsewhere = bessel.correlation(table, jnp.where(at_zero, 1, squared))
    return jnp.where(at_zero, 1 - slope * jnp.where(at_zero, squared, 0), elsewhere)
