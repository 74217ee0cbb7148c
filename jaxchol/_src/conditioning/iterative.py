"""Iterations whose results are differentiated implicitly, and never through their loops."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import while_loop

Map = Callable[[Array], Array]

_MOST_ITERATIONS = 500


def conjugate_gradients(times: Map, preconditioner: Map, b: Array) -> Array:
    """inv(M) b for the columns of b (n, R), or NaN unless that converges. No derivatives.

    The tolerance refers to the residual after one step. That step removes what a few very precise
    rows contribute to b, beside which the other rows would not count.
    """
    eps = np.finfo(b.dtype).eps

    def iterate(state: tuple) -> tuple:
        x, residual, direction, last, enough, count = state
        preconditioned = preconditioner(residual)
        energy = (residual * preconditioned).sum(axis=0, keepdims=True)
        direction = preconditioned + ratio(energy, last) * direction
        image = times(direction)
        length = ratio(energy, (direction * image).sum(axis=0, keepdims=True))
        share = jnp.where(count == 0, eps**1.5, jnp.where(count == 1, eps**0.6, 0))
        enough = jnp.maximum(enough, share * energy)
        x, residual = x + length * direction, residual - length * image
        return x, residual, direction, energy, enough, count + 1

    def goes_on(state: tuple) -> Array:
        *_, energy, enough, count = state
        return (energy > enough).any() & (count < _MOST_ITERATIONS)

    zero, ones = jnp.zeros_like(b), jnp.ones_like(b[:1])
    start = zero, b, zero, ones, 0 * ones, np.int32(0)
    x, _, _, energy, enough, _ = while_loop(goes_on, iterate, start)
    return jnp.where(energy <= enough, x, jnp.nan)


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


def ratio(a: Array, b: Array) -> Array:
    """Zero for a column that is solved exactly."""
    return a / (b + (b == 0).astype(b.dtype))
