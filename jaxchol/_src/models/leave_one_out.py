"""Every row predicted from all the others, in one pass over a factor."""

import numpy as np

from jaxchol._src.backend.padding import inverse
from jaxchol._src.factors.factor import Factor
from jaxchol._src.models.latent import Smoothed

_LEAST_INFORMATION = 1e-10  # of a row's precision, left once the coefficients are estimated


def residuals(factor: Factor, y: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For y (N, r), the residuals (P y) / diag(P) and their variances 1 / diag(P).

    With Q = L L' and the design X, P = Q - Q X inv(X' Q X) X' Q.
    """
    order = np.asarray(factor.order)
    places = inverse(order)
    lower = factor.to_scipy()
    basis = np.linalg.qr(lower.T @ design[order])[0]
    white = lower.T @ y[order]
    pull = lower @ (white - basis @ (basis.T @ white))
    precision = lower.power(2).sum(axis=1)
    left = precision - ((lower @ basis) ** 2).sum(axis=1)
    variance = 1 / np.where(left > _LEAST_INFORMATION * precision, left, np.nan)
    return (pull * variance[:, None])[places], variance[places]


def of_latent(found: Smoothed, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's shift from the mode, and its variance, with its own curvature taken back out."""
    root = (design - found.follows[found.sites]) @ np.linalg.cholesky(found.covariance)
    variance = (found.sketch**2).sum(axis=1)[found.sites] + (root**2).sum(axis=1)
    left = 1 - found.curvatures * variance
    variance = variance / np.where(left > _LEAST_INFORMATION, left, np.nan)
    return -variance * found.slopes, variance
