"""The narrow dense block of a model: the weights w in `design @ w + field`.

With the field's precision Q, their information is design' Q design plus their prior's precision.
At a target, they add the variance of (design - its kriging) @ w.
"""

from typing import NamedTuple

import numpy as np

_LEAST_INFORMATION = 1e-12  # of a direction, beside that of single weights


class Weights(NamedTuple):
    """Their normal distribution given the data."""

    mean: np.ndarray  # (p, r), for r replicates
    covariance: np.ndarray  # (p, p), of each replicate's

    @property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)


class Block(NamedTuple):
    """The weights as `origin + basis @ steps`, so that units and offsets cost no digits."""

    columns: np.ndarray  # (N, p): `design @ basis`, which are orthogonal
    origin: np.ndarray  # (p, r)
    basis: np.ndarray  # (p, p)
    prior_precision: np.ndarray  # (p, p), of steps with mean zero; zero for a flat prior

    @classmethod
    def around(cls, origin: np.ndarray, design: np.ndarray, unit: float = 1.0) -> "Block":
        """With a flat prior. A step moves the rows by one `unit`, in the root mean square."""
        basis = unit * np.linalg.inv(np.linalg.qr(design, mode="r")) * len(design) ** 0.5
        return cls(design @ basis, origin, basis, np.zeros_like(basis))

    def covariance(self, information: np.ndarray) -> np.ndarray:
        """Of the steps. It is positive definite even where the data say nothing of a direction."""
        precision = np.nan_to_num(information) + self.prior_precision
        scales = np.maximum(np.diag(precision), 1e-100) ** -0.5
        values, vectors = np.linalg.eigh(scales[:, None] * precision * scales)
        root = scales[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION))
        return root @ root.T

    def least_squares(self, gram: np.ndarray) -> np.ndarray:
        """The best steps (p, r), from the Gram matrix of [columns, residuals at the origin]."""
        p = len(self.basis)
        return self.covariance(gram[:p, :p]) @ gram[:p, p:]

    def residuals(self, gram: np.ndarray) -> np.ndarray:
        """The matrix (p + r, r) that combines those columns to the residuals at the best steps."""
        steps = self.least_squares(gram)
        return np.vstack([-steps, np.eye(steps.shape[1])])

    def profile(self, gram: np.ndarray, reml: bool) -> tuple[float, np.ndarray]:
        """The log-likelihood's part that depends on that Gram matrix, and its gradient there.

        The weights are at their best, or with `reml` integrated out.
        """
        p, mix = len(self.basis), self.residuals(gram)
        steps, r = -mix[:p], mix.shape[1]
        gradient = -mix @ mix.T / 2
        value = np.sum(gradient * gram) - np.sum(steps * (self.prior_precision @ steps)) / 2
        if reml:
            covariance = self.covariance(gram[:p, :p])
            logdet = np.linalg.slogdet(covariance)[1] + 2 * np.linalg.slogdet(self.basis)[1]
            value += r * (p * np.log(2 * np.pi) + logdet) / 2
            gradient[:p, :p] -= r * covariance / 2
        return float(value), gradient

    def weights(self, steps: np.ndarray, information: np.ndarray) -> Weights:
        covariance = self.basis @ self.covariance(information) @ self.basis.T
        return Weights(self.origin + self.basis @ steps, covariance)
