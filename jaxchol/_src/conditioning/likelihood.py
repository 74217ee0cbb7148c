"""The normal log-likelihood on any solver: its gradient, its information, and each row left out.

The noise is kept above a floor. A gradient ends with the slope in the logarithm of that floor, as
if that were a last parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.moments import Moments
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.profile import least_squares, profiled
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel

LEAST_NOISE = 1e-12  # of the field's variance: with less, rounding swamps conditional variances
_LEAST_PRECISION_LEFT = 1e-10  # of a row's; with less, it alone determines a coefficient
_DIRECTIONS_AT_ONCE = 4  # which share their factorizations, and each hold a copy of the factor


class Rows(NamedTuple):
    """The normal observations, padded."""

    values: ArrayLike  # (N, p + r): the design of the mean, then r replicates
    known_noise: ArrayLike  # () or (N,)
    prior_precision: ArrayLike  # (p, p), of the coefficients about zero; zero for a flat prior
    # Each row's output, and the place of that among those with data.
    outputs: tuple[ArrayLike, ArrayLike] | None = None
    noise_covariates: ArrayLike = None  # (N, s)

    def moments(self, white: Array, logdet: Array) -> Moments:
        """From the whitened values. The coefficients' prior counts as further rows."""
        p = len(self.prior_precision)
        return Moments((white.T @ white).at[:p, :p].add(self.prior_precision), logdet)


class LeftOut(NamedTuple):
    """Row i, given all others, has the residual duals[i] / precisions[i] and that precision."""

    duals: Array  # (N, r): P z, for the rows' precision matrix P
    precisions: Array  # (N,): the diagonal of P; zero if the row alone determines a coefficient
    sums: Moments
    repaired: Array  # pivots of an incomplete factor


@pytree
class Problem:
    """All that a log-likelihood depends on but for the vector of parameters."""

    # From that vector to the checked kernel, the noise with any coefficients, and the variance.
    build: Callable
    rows: Rows
    layout: Layout
    reml: bool = static()
    adds_floor: bool = static()  # to the noise; otherwise the floor is its least value

    def covariance_at(self, point: Array) -> tuple[Kernel, Array]:
        """The kernel and the rows' noise, at a point that ends with the floor's logarithm."""
        (kernel, (noise, *slopes), variance), outputs = self.build(point[:-1]), self.rows.outputs
        floor = LEAST_NOISE * variance * jnp.exp(point[-1])
        if outputs is None:
            floor = floor.min()
        else:
            floor, noise = floor[outputs[0]], noise[outputs[1]]
        noise *= jnp.exp(self.rows.noise_covariates @ slopes[0]) if slopes else 1
        noise += self.rows.known_noise
        return kernel, noise + floor if self.adds_floor else jnp.maximum(noise, floor)

    def prior_at(self, point: Array, mesh: Devices) -> tuple[Prior, Array]:
        kernel, noise = self.covariance_at(point)
        return Prior.of(kernel, self.layout, mesh), noise


@compiled("mesh", work="chunks")
def gradient(problem: Problem, point: Array, mesh: Devices) -> tuple[Array, tuple[Moments, Array]]:
    """With the coefficients profiled out. And the values' moments and duals (N, p + r)."""

    def log_likelihood(point: Array) -> tuple[Array, tuple[Moments, Array]]:
        (prior, noise), rows = problem.prior_at(point, mesh), problem.rows
        covariance = prior.covariance(noise, mesh)
        white = covariance.whiten(rows.values)
        sums = rows.moments(white, covariance.logdet)
        value = profiled(sums, len(rows.prior_precision), problem.reml)
        return value, (sums, covariance.duals(white))

    return jax.grad(log_likelihood, has_aux=True)(jnp.append(point, 0))


@compiled("mesh", work="chunks")
def information(
    problem: Problem, point: Array, duals: ArrayLike, steps: Array, mesh: Devices
) -> Array:
    """The average information of the first parameters (Gilmour, Thompson and Cullis, 1995).

    With the residuals' duals a (N, r), and b = dC a for each parameter, it is b' inv(C) b / 2.
    With shared points, b is a difference over the parameter's step: a quarter of the work.
    """

    def times_duals(move: Array) -> Array:
        prior, noise = problem.prior_at(point + move, mesh)
        return prior.times(noise, duals, mesh)

    def along(direction: Array) -> Array:
        return jax.jvp(times_duals, (0 * point,), (direction,))[1]

    point, layout, count = jnp.append(point, 0), problem.layout, len(steps)
    (prior, noise), p = problem.prior_at(point, mesh), len(problem.rows.prior_precision)
    covariance = prior.covariance(noise, mesh)
    if duals is None:
        white = covariance.whiten(problem.rows.values)
        coefficients = least_squares(white.T @ white, p)[1] if p else white[:0]
        duals = covariance.duals(white[:, p:] - white[:, :p] @ coefficients)
    if layout.shared is None:
        batches = 1 if layout.table is None else -(-count // _DIRECTIONS_AT_ONCE)
        directions = jnp.eye(count + -count % batches, len(point), dtype=point.dtype)
        moves = lax.map(jax.vmap(along), directions.reshape(batches, -1, len(point)))
        moves = lax.collapse(moves, 0, 2)[:count]
    else:
        units = jnp.eye(count + 1, len(point), -1, point.dtype)
        products = lax.map(times_duals, jnp.append(0, steps)[:, None] * units)
        moves = (products[1:] - products[:1]) / steps[:, None, None]
    white = covariance.whiten(jnp.moveaxis(moves, 0, -1).reshape(len(duals), -1)).reshape(-1, count)
    return white.T @ white / 2


def left_out(prior: Prior, rows: Rows, is_integrated: bool, mesh: Devices) -> LeftOut:
    """With the coefficients at their best, or else integrated out, and all the noise known."""
    return _left_out(prior.prepared(rows.known_noise), rows, is_integrated, mesh=mesh)


@compiled("mesh", work="chunks")
def _left_out(prior: Prior, rows: Rows, is_integrated: Array, mesh: Devices) -> LeftOut:
    def logdet(noise: Array) -> tuple[Array, tuple]:
        covariance = prior.covariance(noise, mesh)
        white = covariance.whiten(rows.values)
        sums = rows.moments(white, covariance.logdet)
        return covariance.logdet, (covariance.duals(white), sums, covariance.repaired)

    # The slope of log det C in a row's noise is its entry of inv(C), whatever C is made of.
    precisions, (duals, sums, repaired) = jax.grad(logdet, has_aux=True)(rows.known_noise)
    if p := len(rows.prior_precision):
        root, coefficients = least_squares(sums.gram, p)
        left = precisions - is_integrated * ((duals[:, :p] @ root) ** 2).sum(axis=1)
        precisions = jnp.where(left <= _LEAST_PRECISION_LEFT * precisions, 0, left)
        duals = duals[:, p:] - duals[:, :p] @ coefficients
    return LeftOut(duals, precisions, sums, repaired)
