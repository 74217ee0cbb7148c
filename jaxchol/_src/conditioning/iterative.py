"""Iterations whose results are differentiated implicitly, and never through their loops."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import while_loop
from jaxchol._src.factors.conjugate_gradient import Iterate, Map, ratio

_MOST_ITERATIONS = 500


def conjugate_gradients(times: Map, preconditioner: Map, b: Array) -> Array:
    """inv(M) b for the columns of b (n, R), or NaN unless that converges. No derivatives.

    The tolerance refers to the residual after one step. That step removes what a few very precise
    rows contribute to b, beside which the other rows would not count.
    """
    eps = np.finfo(b.dtype).eps

    def iterate(state: tuple) -> tuple:
        now, enough, count = state[0].turned(preconditioner), *state[1:]
        share = jnp.where(count == 0, eps**1.5, jnp.where(count == 1, eps**0.6, 0))
        return now.moved(times(now.direction)), jnp.maximum(enough, share * now.energy), count + 1

    def goes_on(state: tuple) -> Array:
        now, enough, count = state
        return (count == 0) | (now.energy > enough).any() & (count < _MOST_ITERATIONS)

    start = Iterate.at_zero(b), jnp.zeros_like(b[:1]), np.int32(0)
    last, enough, _ = while_loop(goes_on, iterate, start)
    return jnp.where(last.energy <= enough, last.x, jnp.nan)


def fixed_point(step: Map, solution: Array) -> Array:
    """The `solution` of x = step(x), with its derivatives in all that `step` closes over."""

    def tangent(linearised: Map, b: Array) -> Array:
        return lax.custom_linear_solve(linearised, b, _by_least_residuals, _by_least_residuals)

    start = lax.stop_gradient(solution)
    return lax.custom_root(lambda x: x - step(x), start, lambda _, x: x, tangent)


def _by_least_residuals(times: Map, b: Array) -> Array:
    """inv(M) b for an M near the identity, by the best step along each residual."""
    enough = np.finfo(b.dtype).eps ** 0.9 * jnp.sum(b**2)

    def iterate(state: tuple) -> tuple:
        x, residual, count = state
        image = times(residual)
        length = ratio(jnp.sum(residual * image), jnp.sum(image**2))
        return x + length * residual, residual - length * image, count + 1

    def goes_on(state: tuple) -> Array:
        return (jnp.sum(state[1] ** 2) > enough) & (state[2] < _MOST_ITERATIONS)

    x, residual, _ = while_loop(goes_on, iterate, (jnp.zeros_like(b), b, np.int32(0)))
    return jnp.where(jnp.sum(residual**2) <= enough, x, jnp.nan)
