"""A new observation's distribution, where its latent value is normal."""

from collections.abc import Callable

import jax
import numpy as np
import scipy
from jax import Array

from jaxchol._src.backend import edition
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import in_batches, padded
from jaxchol._src.families import cumulative, inversion
from jaxchol._src.families.additive import Censored, Gaussian
from jaxchol._src.families.base import Family, log_evidence_of, mean_of, response_of
from jaxchol._src.inputs.checks import ArrayLike

_BATCH = 256


def moments(family: Family, known: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple:
    """The mean, and the variances between and within latent values, for rows (M,)."""
    rows = mean, variance, np.broadcast_to(known, mean.shape).astype(mean.dtype)
    return in_batches(_of_each_row, response_of(family, mean.dtype), rows, _BATCH)


@compiled()
def _of_each_row(function: Callable, rows: tuple[Array, ...]) -> Array | tuple[Array, ...]:
    return jax.vmap(function)(*rows)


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
    family: Family, known: ArrayLike, mean: ArrayLike, variance: ArrayLike, levels: ArrayLike
) -> np.ndarray:
    """The least y with P(Y <= y) >= p, shape (P, M), for each of P levels and M rows.

    A censored observation's are those of its uncensored value.
    """
    if "log_density" in edition.overridden(type(family)):
        raise ValueError(
            f"{type(family).__name__} has a log_density of its own, which does not tell its "
            "quantiles. Draw eta from the result of predict, draw y given each, and take the "
            "quantiles of those. Or use the interval of predict, which is on the link scale."
        )
    levels = np.asarray(levels, float).reshape(-1)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"Probabilities must lie between 0 and 1, but are {levels}.")
    known, mean, variance = np.array(np.broadcast_arrays(known, mean, variance), float)
    if isinstance(family, Gaussian | Censored):
        noise = np.asarray(family.noise, float) + (known if isinstance(family, Gaussian) else 0)
        return mean + np.multiply.outer(scipy.special.ndtri(levels), np.sqrt(variance + noise))
    law, sd = cumulative.law_of(family), np.sqrt(np.where(variance <= 0, 0, variance))
    rows = [inversion.quantile(law, known, mean, sd, level) for level in levels]
    return np.reshape(rows, (len(levels), len(mean)))


def log_densities(
    family: Family, known: np.ndarray, mean: np.ndarray, variance: np.ndarray, y: np.ndarray
) -> np.ndarray:
    rows = y, mean, variance, np.broadcast_to(known, mean.shape)
    return in_batches(_of_each_row, log_evidence_of(family, y.dtype), rows, _BATCH)
