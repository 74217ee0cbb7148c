"""When to distrust a latent model's fit."""

from collections.abc import Iterator

import numpy as np

from jaxchol._src.families import predictive
from jaxchol._src.families.base import Family
from jaxchol._src.families.binary import Bernoulli, Binomial
from jaxchol._src.kernels.base import typical_variance
from jaxchol._src.models import leave_one_out
from jaxchol._src.models.latent import Smoothed
from jaxchol._src.models.observations import Observations

_SATURATED = 25  # the variance of a link at which most probabilities are near 0 or 1
_MOST_ERROR, _ROWS_TRIED = 0.1, 256  # in the log-likelihood of a row


def latent_notes(
    family: Family,
    data: Observations,
    found: Smoothed,
    design: np.ndarray,
    mean: np.ndarray,
    is_separated: np.ndarray,
) -> Iterator[str]:
    variance = np.max(typical_variance(found.field.kernel, found.field.x))
    if is_separated.all():
        yield (
            "The mean alone explains every row ever better as it runs to infinity: y is all at one "
            "end of its range, or the covariates separate it perfectly. No estimate is of use."
        )
    elif is_separated.any():
        yield (
            f"The covariates separate {is_separated.sum()} rows perfectly, the first being row "
            f"{is_separated.argmax()}, so some coefficients are infinite, and their estimates "
            "arbitrary. Drop or merge the covariate that marks those rows."
        )
    elif isinstance(family, Bernoulli | Binomial) and variance > _SATURATED:
        yield (
            "The field separates the outcomes almost perfectly. Its variance is then poorly "
            "determined, and the probabilities are too cautious."
        )
    elif abs(error := _error_per_row(family, data, found, design, mean)) > _MOST_ERROR:
        yield (
            f"The Laplace approximation fails here: it is off by about {error:.2f} a row in the "
            "log-likelihood, and the fit may have followed that error. Hold the lengthscale or the "
            "family's parameters at plausible values with fixed."
        )


def _error_per_row(
    family: Family, data: Observations, found: Smoothed, design: np.ndarray, mean: np.ndarray
) -> float:
    """Each row's likelihood given the others: by the approximation, less that by quadrature."""
    shift, variance = leave_one_out.of_latent(found, design)
    rows = np.flatnonzero(np.isfinite(variance))
    if len(rows) == 0 or found.curvatures.max() * np.median(variance[rows]) < 1:
        return 0.0  # no density bends much within the field's uncertainty
    rows = np.random.default_rng(0).permutation(rows)[:_ROWS_TRIED]
    known = np.broadcast_to(data.known_to(family), len(mean))[rows]
    mode, shift, variance = (a[rows] for a in (mean + found.mode[found.sites], shift, variance))
    at_mode = predictive.log_densities(family, known, mode, 0 * variance, data.y[rows])
    penalty = shift**2 / variance + np.log1p(found.curvatures[rows] * variance)
    exact = predictive.log_densities(family, known, mode + shift, variance, data.y[rows])
    return float(np.mean(at_mode - penalty / 2 - exact))
