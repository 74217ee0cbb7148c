"""Every note that a model can carry: what to distrust, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from jaxchol._src.inference.gaussian_passes import LEAST_NOISE
from jaxchol._src.models.methods.interface import Diagnostics, Fit

UPDATED = "Rows were added after the fit, which the covariance parameters have not seen."
CONSTANT = "y is constant, so nothing was estimated: variances that are not held are all but zero."
_MOST_LAPLACE_ERROR = 0.1  # in the log-likelihood of a row


def notes_on(fit: Fit) -> Iterator[str]:
    estimates, diagnostics = fit.estimates, fit.diagnostics
    if not estimates.converged:
        yield "The optimiser stopped before it converged."
    for name, error in estimates.parameter_errors.items():
        if np.isinf(error).any() and name == "noise":
            yield "noise is at its boundary: the data do not tell it from zero."
        elif np.isinf(error).any():
            yield f"{name} is at a boundary or not determined by the data."
    if diagnostics.is_noise_floored:
        yield (
            f"The noise is kept to at least {LEAST_NOISE:g} of the variance, the least that "
            "float64 resolves, and that limits this fit. If y has a steep trend, pass it as "
            "covariates."
        )
    if diagnostics.is_noise_heavy:
        obstacle = estimates.model.obstacle_to_latent() or "approximates this kernel worse"
        yield (
            "The noise is heavy, so predictions from 40 points are less precise than they could "
            f"be: raise k in predict. The latent route, which mends that, {obstacle}."
        )
    if diagnostics.repaired_pivots:
        yield (
            f"{diagnostics.repaired_pivots} pivots of the incomplete factor failed and were "
            "replaced, so the log-likelihood and the variances are rough. Raise k, or use a "
            "rougher kernel."
        )
    yield from _on_extremes(diagnostics, len(estimates.model.data.y))


def _on_extremes(diagnostics: Diagnostics, n: int) -> Iterator[str]:
    """Each of these causes the next, so only the first is told."""
    separated = diagnostics.separated_rows
    if len(separated) == n:
        yield (
            "The mean alone explains every row ever better as it runs to infinity: y is all at one "
            "end of its range, or the covariates separate it perfectly. No estimate is of use."
        )
    elif len(separated):
        yield (
            f"The covariates separate {len(separated)} rows perfectly, the first being row "
            f"{separated[0]}, so some coefficients are infinite, and their estimates "
            "arbitrary. Drop or merge the covariate that marks those rows."
        )
    elif diagnostics.is_saturated:
        yield (
            "The field separates the outcomes almost perfectly. Its variance is then poorly "
            "determined, and the probabilities are too cautious."
        )
    elif abs(error := diagnostics.laplace_error) > _MOST_LAPLACE_ERROR:
        yield (
            f"The Laplace approximation fails here: it is off by about {error:.2f} a row in the "
            "log-likelihood, and the fit may have followed that error. Hold the lengthscale or the "
            "family's parameters at plausible values with fixed."
        )
