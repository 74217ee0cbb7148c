"""The Matérn correlation M(s) = 2^(1 - nu) s^nu K_nu(s) / Gamma(nu), from a table for each nu.

The table holds log M as piecewise polynomials in z = log s^2. They are integrals of the decay rate
-d log M / dz = s K_(nu-1)(s) / (2 K_nu(s)), a ratio of two sums of positive terms. Nothing cancels,
so 1 - M keeps its digits between close points, M keeps them in the tail, and whole values of nu are
no special case.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Legendre, Polynomial, legendre

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import only_if
from jaxchol._src.backend.elementary import vector_log
from jaxchol._src.inputs.checks import ArrayLike

MOST_NU = 100.0

# Below the first z, 1 - M is a power of s to within rounding. Above the last, M underflows.
_FIRST, _LAST, _WIDTH = -64.0, 15.0, 0.5
_PIECES = round((_LAST - _FIRST) / _WIDTH)
_NODES_A_PIECE = 9
# Each coefficient costs a look-up, so a free nu's three tables have short pieces of low degree.
_PARTS, _DEGREES = 32, (5, 3, 2)
_QUADRATURE_NODES = 160
_NEGLIGIBLE = 40.0  # an integrand is cut off where it has fallen by about exp(-40)


class Table(NamedTuple):
    """A Taylor series in nu, so that each pair's derivative goes to a scalar and not an array.

    A `custom_jvp` would cost less, but JAX drops its rule in a loop that is differentiated twice.
    """

    terms: tuple[ArrayLike, ...]  # constants, each of shape (degree + 1, pieces + 1)
    change: Array | None  # zero, with the derivatives of nu


def _decay_rate(xp: ModuleType, nu: ArrayLike, s: ArrayLike) -> ArrayLike:
    """The trapezoid rule on K_nu(s), the integral of exp(-s cosh t) cosh(nu t) over t > 0."""
    held = nu if xp is np else jax.lax.stop_gradient(nu)  # the nodes need no derivative
    s = s[:, None]
    lesser = xp.maximum(held - 1, 0.1)
    first = xp.maximum(xp.arcsinh(lesser / s) - 1.5 - _NEGLIGIBLE / lesser, 0)
    last = 2 * xp.arcsinh(xp.sqrt((_NEGLIGIBLE + 3 * held + held**2 / (s + held)) / (2 * s)))
    fraction = xp.linspace(0, 1, _QUADRATURE_NODES, dtype=s.dtype)[None]
    t = first + (last - first) * fraction
    peak = xp.arcsinh(held / s)  # scaling by the value there prevents overflow
    exponent = -2 * s * xp.sinh((t + peak) / 2) * xp.sinh((t - peak) / 2)
    rising = xp.exp(exponent + nu * (t - peak))
    falling = xp.exp(exponent - nu * (t + peak))
    growth, ends = xp.exp(t), xp.where(fraction == 0, 0.5, 1).astype(s.dtype)
    above = xp.sum(ends * (rising * (s / growth) + falling * (s * growth)), axis=1)
    return above / (2 * xp.sum(ends * (rising + falling), axis=1))


@functools.cache
def _integration() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes in (-1/2, 1/2), and matrices from values there to a series and on to its integral.

    The integral, from -1/2, is in powers. One matrix for both steps would lose digits.
    """
    nodes, weights = legendre.leggauss(_NODES_A_PIECE)
    degrees = np.arange(_NODES_A_PIECE)
    to_series = (degrees[:, None] + 0.5) * legendre.legvander(nodes, degrees[-1]).T * weights
    to_integral = np.zeros((_NODES_A_PIECE + 1, _NODES_A_PIECE))
    for degree in range(_NODES_A_PIECE):
        integral = Legendre.basis(degree, [-0.5, 0.5]).convert(kind=Polynomial).integ(lbnd=-0.5)
        to_integral[: degree + 2, degree] = integral.coef
    return nodes / 2, to_series, to_integral * _WIDTH


def _polynomials(xp: ModuleType, nu: ArrayLike) -> ArrayLike:
    """Column 0 is log(1 - M) below the first z, and the others are log M on each piece."""
    nodes, to_series, to_integral = _integration()
    z = _FIRST + _WIDTH * (np.arange(_PIECES) + 0.5 + nodes[:, None])
    rate = _decay_rate(xp, nu, xp.asarray(np.exp(np.append(_FIRST, z) / 2), nu.dtype))

    def times(matrix: np.ndarray, columns: ArrayLike) -> ArrayLike:
        """A GPU's product of matrices would round harder."""
        return xp.sum(matrix.astype(nu.dtype)[:, :, None] * columns[None], axis=1)

    series = times(to_series, rate[1:].reshape(z.shape))
    integrals = times(to_integral, series)
    # Where 1 - M is proportional to exp(power z), the rate is power (1 - M) / M.
    power = xp.minimum(nu, 1)
    odds = rate[0] / power
    starts = xp.cumsum(xp.append(xp.log1p(odds), _WIDTH * series[0, :-1]))
    pieces = -xp.concatenate([integrals[:1] + starts[None], integrals[1:]])
    line = xp.stack([xp.log(odds / (1 + odds)) - power * _WIDTH / 2, power * _WIDTH])
    return xp.concatenate([xp.pad(line, (0, len(pieces) - 2))[:, None], pieces], axis=1)


def _in_parts(polynomials: Array, degree: int) -> Array:
    """Each piece as `_PARTS` shorter ones. Of column 0, which is a line, one is enough."""
    change = _truncations(degree).astype(polynomials.dtype)
    parts = jnp.einsum("pdc,cn->dnp", change, polynomials, precision="highest")
    return parts.reshape(degree + 1, -1)[:, _PARTS - 1 :]


@functools.cache
def _truncations(degree: int) -> np.ndarray:
    """For each part, the matrix from a piece's coefficients to those that best fit the part."""
    powers, size = np.arange(_NODES_A_PIECE + 1), _NODES_A_PIECE + 1
    lowered = np.zeros((degree + 1, size))
    for power in powers:
        series = Polynomial.basis(power).convert([-0.5, 0.5], Chebyshev).truncate(degree + 1)
        coefficients = series.convert(kind=Polynomial).coef
        lowered[: len(coefficients), power] = coefficients
    centres = (np.arange(_PARTS)[:, None, None] + 0.5) / _PARTS - 0.5
    binomials = np.array([[math.comb(n, j) for n in powers] for j in powers])
    shifted = binomials * centres ** np.maximum(powers - powers[:, None], 0)
    return lowered @ (shifted / float(_PARTS) ** powers[:, None])


@functools.lru_cache(maxsize=64)
def held_table(nu: float) -> Table:
    """The table for a nu that is known and takes no derivative. It costs no compilation."""
    return Table((_polynomials(np, np.float64(nu)),), None)


@compiled()
def free_table(nu: Array) -> Table:
    """The table for a nu that takes up to two derivatives."""
    held, one = jax.lax.stop_gradient(nu), jnp.ones_like(nu)

    def with_slope(nu: Array) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(_polynomials, jnp), (nu,), (one,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (held,), (one,))
    # The power leaves two derivatives alone, and makes a third infinite, not wrong.
    terms = tuple(map(_in_parts, (value, slope, curvature / 2), _DEGREES))
    return Table(terms, nu - held + jnp.abs(nu - held) ** 2.5)


def correlation(table: Table, squared: Array) -> Array:
    """M at s^2 = `squared`, which must be above zero."""
    pieces = table.terms[0].shape[1] - 1
    density = pieces / (_LAST - _FIRST)
    below = _FIRST * density - 1

    def stored(compute: Callable[[], Array]) -> Array:
        """XLA would otherwise compute it again for each look-up of a derivative."""
        return compute() if table.change is None else only_if(table.change != 1, compute)

    log = jnp.log if table.change is None else vector_log
    position = stored(lambda: log(jnp.minimum(squared, math.exp(_LAST)))) * density
    start = jnp.clip(jnp.floor(jax.lax.stop_gradient(position)), below, below + pieces)
    piece, offset = stored(lambda: (start - below).astype(jnp.int32)), position - start - 0.5

    def look_up(polynomials: ArrayLike) -> Array:
        rows = jax.lax.stop_gradient(jnp.asarray(polynomials, offset.dtype))
        column = [row.at[piece].get(mode="clip", wrap_negative_indices=False) for row in rows]
        return _horner(column, offset)

    value = jnp.exp(_horner([look_up(term) for term in table.terms], table.change))
    return jnp.where(piece == 0, 1 - value, value)


def _horner(coefficients: list[Array], x: ArrayLike) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])
