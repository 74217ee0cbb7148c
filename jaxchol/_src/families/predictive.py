"""A new observation's distribution, where its latent value is normal."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxchol._src.backend import edition
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import fori_loop
from jaxchol._src.backend.padding import in_batches, padded
from jaxchol._src.families import cumulative, inversion
from jaxchol._src.families.additive import Censored, Gaussian, StudentT
from jaxchol._src.families.base import Density, Family, mean_of, response_of

_BATCH = 256
_WIDEST, _BISECTIONS = 1e4, 70  # the search for a peak, in standard deviations
_NODES = np.linspace(-1, 1, 801)
_REACH = 12  # standard deviations, beyond which the normal density is nothing


def moments(family: Family, known: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple:
    """The mean, and the variances between and within latent values, for rows (M,)."""
    rows = mean, variance, np.broadcast_to(known, mean.shape).astype(mean.dtype)
    return in_batches(_moments, response_of(family, mean.dtype), rows, _BATCH)


@compiled()
def _moments(response: Callable, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    return jax.vmap(response)(*rows)


def weighted_means(
    family: Family, known: np.ndarray, eta: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The sums over rows of `weights` times the mean of y, for each column of eta (M, R)."""
    rows = padded((eta, np.broadcast_to(known, len(eta)))), padded(weights, fill=0)
    return np.asarray(_weighted_means(mean_of(family, eta.dtype), *rows))


@compiled()
def _weighted_means(mean: Callable, rows: tuple[Array, Array], weights: Array) -> Array:
    return weights @ jax.vmap(jax.vmap(mean, (0, None)))(*rows)


def quantiles(
    family: Family,
    known: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    probabilities: Sequence[float] | np.ndarray,
) -> np.ndarray:
    """The least y with P(Y <= y) >= p, shape (P, M), for each of P probabilities and M rows.

    A censored observation's are those of its uncensored value.
    """
    if "log_density" in edition.overridden(type(family)):
        raise ValueError(
            f"{type(family).__name__} has a log_density of its own, which does not tell its "
            "quantiles. Draw eta from the result of predict, draw y given each, and take the "
            "quantiles of those. Or use the interval of predict, which is on the link scale."
        )
    levels = np.asarray(probabilities, float).reshape(-1)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"Probabilities must lie between 0 and 1, but are {levels}.")
    known, mean, variance = np.broadcast_arrays(
        *(np.asarray(a, float) for a in (known, mean, variance))
    )
    if isinstance(family, Gaussian | Censored):
        noise = np.asarray(family.noise, float) + (known if isinstance(family, Gaussian) else 0)
        return mean + np.multiply.outer(scipy.special.ndtri(levels), np.sqrt(variance + noise))
    law, sd = cumulative.law_of(family), np.sqrt(np.where(variance <= 0, 0, variance))
    rows = [inversion.quantile(law, known, mean, sd, level) for level in levels]
    return np.reshape(rows, (len(levels), len(mean)))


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
