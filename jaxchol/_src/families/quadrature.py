"""The integral of one row's likelihood over a normal distribution of its eta."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import while_loop

_REACH = 7.5  # standard deviations of eta, beyond which its density is nothing
_MOST_WIDTHS = 30  # of the peak: its tails may be only exponential
_EVEN = 2.5  # widths, within which the nodes are about evenly spaced
_FARTHEST = 1e4  # standard deviations of eta, within which the peak is sought
_CLOSE, _MOST_STEPS = 1e-2, 100  # in widths


def log_integral(
    log_density: Callable[[Array], Array], mean: Array, variance: Array, count: int
) -> Array:
    """log E[exp(log_density(eta))] for eta ~ N(mean, variance), by `count` nodes.

    The integrand may be far narrower than the normal, so the nodes crowd around its peak. They stay
    where they are under derivatives, which in `mean` then need no derivative of the density.
    """
    variance = jnp.maximum(variance, np.finfo(mean.dtype).tiny ** 0.25)
    centre, sd = lax.stop_gradient((mean, jnp.sqrt(variance)))
    peak, width = lax.stop_gradient(_peak(lambda z: log_density(centre + sd * z), centre))
    reach = jnp.arcsinh(jnp.minimum(_REACH / width, _MOST_WIDTHS) / _EVEN)
    t = reach * np.linspace(-1, 1, count, dtype=mean.dtype)
    nodes = sd * (peak + width * _EVEN * jnp.sinh(t))
    normal = -((nodes - (mean - centre)) ** 2) / (2 * variance)
    terms = jax.vmap(log_density)(centre + nodes) + normal
    spacing = sd * width * _EVEN * (t[1] - t[0]) * lax.rsqrt(2 * math.pi * variance)
    return jax.nn.logsumexp(terms, b=jnp.cosh(t)) + jnp.log(spacing)


def _peak(log_density: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The place and width of the peak of log_density(z) - z^2 / 2, by Newton's method in a bracket.

    On the steep side of an exponential, Newton's steps do not shrink, so the bracket is halved.
    """

    def improve(state: tuple) -> tuple:
        z, low, high, last, _, count = state
        slope, second = jax.jvp(jax.grad(log_density), (z,), (jnp.ones_like(z),))
        slope, curvature = slope - z, 1 + jnp.maximum(-second, 0)
        is_below = jnp.where(jnp.isnan(slope), z < 0, slope > 0)  # an overflow is far out
        low, high = jnp.where(is_below, z, low), jnp.where(is_below, high, z)
        move, middle = slope / curvature, jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        is_useful = (z + move >= low) & (z + move <= high) & (jnp.abs(move) < 0.7 * jnp.abs(last))
        move = jnp.where(is_useful, move, middle - z)
        return z + move, low, high, move, curvature, count + 1

    def goes_on(state: tuple) -> Array:
        *_, move, curvature, count = state
        return ~(move**2 * curvature < _CLOSE**2) & (count < _MOST_STEPS)

    zero = jnp.zeros_like(like)
    start = zero, zero - _FARTHEST, zero + _FARTHEST, zero + jnp.inf, zero + 1, np.int32(0)
    z, *_, curvature, _ = while_loop(goes_on, improve, start)
    return z, lax.rsqrt(curvature)
