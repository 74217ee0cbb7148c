"""A new observation's distribution, where its latent value is normal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import fori_loop
from jaxchol._src.backend.padding import in_batches
from jaxchol._src.families.additive import StudentT
from jaxchol._src.families.base import Density, Family

_BATCH = 256
_WIDEST, _BISECTIONS = 1e4, 70  # the search for a peak, in standard deviations
_NODES = np.linspace(-1, 1, 801)
_REACH = 12  # standard deviations, beyond which the normal density is nothing


def moments(family: Family, known: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple:
    """The mean, and the variances between and within latent values, for rows (M,)."""
    rows = np.broadcast_to(known, mean.shape), mean, variance
    return in_batches(_moments, family._parameters(), rows, _BATCH)


@compiled()
def _moments(family: Family, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    return jax.vmap(lambda known, *latent: family._with_known(known)._response(*latent))(*rows)


def log_densities(
    family: Family, known: np.ndarray, mean: np.ndarray, variance: np.ndarray, y: np.ndarray
) -> np.ndarray:
    # An outlier makes a second, narrow peak at y, which bisection might pass by.
    is_at_y = isinstance(family, StudentT) & (np.abs(y - mean) < _REACH * variance**0.5)
    rows = np.broadcast_to(known, mean.shape), mean, variance**0.5, y, is_at_y.astype(float)
    return in_batches(_log_densities, family._density(y.dtype), rows, _BATCH)


@compiled()
def _log_densities(density: Density, rows: tuple[Array, ...]) -> Array:
    """The integrand may be far narrower than the normal, so the nodes crowd around its peak."""

    def integral(known: Array, mean: Array, sd: Array, y: Array, is_at_y: Array) -> Array:
        def integrand(z: Array) -> Array:
            return density.log(y, mean + sd * z, known) + jax.scipy.stats.norm.logpdf(z)

        def bisect(step: Array, z: Array) -> Array:
            slope = jax.grad(integrand)(z)
            return z + jnp.sign(
                jnp.where(jnp.isnan(slope), -z, slope)
            ) * _WIDEST * 0.5 ** step.astype(z.dtype)

        peak = fori_loop(1, _BISECTIONS, bisect, jnp.zeros_like(mean))
        peak = jnp.where(is_at_y > 0, (y - mean) / sd, peak)
        width = (1 + sd**2 * density.curvature(y, mean + sd * peak, known)) ** -0.5
        t = _NODES * jnp.arcsinh(2 * _REACH / width)
        terms = jax.vmap(integrand)(peak + width * jnp.sinh(t)) + jnp.log(jnp.cosh(t))
        return jax.nn.logsumexp(terms) + jnp.log(width * (t[1] - t[0]))

    return jax.vmap(integral)(*rows)
