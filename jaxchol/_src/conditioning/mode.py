"""The Laplace approximation, as another way to find pseudo-observations.

Those of Newton's method have the slope and the curvature of each row's log-density at the current
eta. Their posterior mean is the next eta, so the fixed point is the posterior's mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import while_loop
from jaxchol._src.backend.devices import Devices
from jaxchol._src.conditioning.covariance import Covariance
from jaxchol._src.conditioning.iterative import fixed_point
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.families.base import Density, OfRow
from jaxchol._src.kernels.base import typical_variance

_MOST_STEPS, _MOST_HALVINGS = 200, 200


class LogDensities(NamedTuple):
    """The rows' log-densities as functions of the field f (N,) at them. All is padded."""

    density: Density
    y: Array
    known: Array
    mean: Array
    is_row: Array

    def at(self, function: OfRow, f: Array) -> Array:
        return jnp.where(self.is_row, jax.vmap(function)(self.y, self.mean + f, self.known), 0)

    def slopes(self, f: Array) -> Array:
        return self.at(jax.grad(self.density.log, 1), f)


def approximation(prior: Prior, rows: LogDensities, mesh: Devices) -> tuple[Array, Array, Array]:
    """The log-likelihood, or NaN; the field at its mode; and the count of repaired pivots."""
    eps = np.finfo(rows.y.dtype).eps
    variance = typical_variance(prior.kernel, prior.layout.points)
    faintest = eps**0.5 / lax.stop_gradient(variance).max()

    def newton(prior: Prior, rows: LogDensities, f: Array) -> tuple[Covariance, Array]:
        second = rows.at(jax.grad(jax.grad(rows.density.log, 1), 1), f)
        noise = lax.stop_gradient(1 / jnp.maximum(-second, faintest))
        return prior.covariance(noise, mesh), noise

    def improve(state: tuple) -> tuple:
        (f, duals, _, _, count), (prior, rows) = state, held
        (covariance, noise), slopes = newton(prior, rows, f), rows.slopes(f)
        new_duals = covariance.solve((f + noise * slopes)[:, None])[:, 0]
        step, of_duals = noise * (slopes - new_duals), new_duals - duals
        gain = (slopes - duals) @ step
        is_done = gain <= 1e3 * eps * (len(f) + eps * jnp.sum((rows.mean + f) ** 2 / noise))

        def slope(t: Array) -> Array:  # the duals are the prior's precision times f
            return (rows.slopes(f + t * step) - duals - t * of_duals) @ step

        length = jnp.where(is_done, 1, _step_length(slope, jnp.where(is_done, jnp.nan, gain)))
        return f + length * step, duals + length * of_duals, gain, is_done, count + 1

    def goes_on(state: tuple) -> Array:
        *_, gain, is_done, count = state
        return ~is_done & (count < _MOST_STEPS) & ~jnp.isnan(gain)

    held, zero = lax.stop_gradient((prior, rows)), jnp.zeros_like(rows.y)
    f, *_, is_done, _ = while_loop(goes_on, improve, (zero, zero, zero[0], np.False_, np.int32(0)))

    covariance, noise = newton(prior, rows, f)

    def newton_step(f: Array) -> Array:
        values = f + noise * rows.slopes(f)
        return values - noise * covariance.solve(values[:, None])[:, 0]

    f = fixed_point(newton_step, f)
    noise = 1 / jnp.maximum(rows.at(rows.density.curvature, f), faintest)
    covariance = prior.covariance(noise, mesh)
    gain = covariance.logdet - jnp.sum(jnp.log(noise), where=rows.is_row)
    value = rows.at(rows.density.log, f).sum() - (f @ rows.slopes(f) + gain) / 2
    return value * jnp.where(is_done, 1, np.nan), f, covariance.repaired


def _step_length(slope: Callable[[Array], Array], gain: Array) -> Array:
    """Halve until the slopes show a rise. Unlike values, they lose no digits near the top."""

    def halve(state: tuple) -> tuple:
        t, _, at_half, count = state
        return t / 2, at_half, slope(t / 2), count + 1

    def is_too_long(state: tuple) -> Array:
        _, at_end, at_half, count = state
        return ~(at_end + at_half >= 0.1 * gain) & (count < _MOST_HALVINGS) & ~jnp.isnan(gain)

    start = jnp.full_like(gain, 2), gain * jnp.nan, gain * jnp.nan, np.int32(0)
    return 2 * while_loop(is_too_long, halve, start)[0]
