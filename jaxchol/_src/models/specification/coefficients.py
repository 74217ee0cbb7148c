"""The coefficients b of a model's mean, `design @ b`.

With the covariance C of all the rest, their precision is design' inv(C) design plus their prior's.
"""

from typing import NamedTuple

import numpy as np

from jaxchol._src.backend.padding import padded
from jaxchol._src.conditioning.likelihood import Rows
from jaxchol._src.conditioning.moments import Moments

_LEAST_INFORMATION = 1e-12  # of a direction, beside that of single coefficients


class Coefficients(NamedTuple):
    """Their normal distribution given the data."""

    mean: np.ndarray  # (p, r), for r replicates
    covariance: np.ndarray  # (p, p), of each replicate's

    @property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)


class CoefficientPrior(NamedTuple):
    mean: np.ndarray  # (p, r)
    precision: np.ndarray  # (p, p); zero in each direction in which the prior is flat


class Block(NamedTuple):
    """The coefficients as `origin + basis @ steps`, so that units and offsets cost no digits.

    A `gram` is that of [columns, residuals at the origin] under inv(C), plus `prior_precision`.
    """

    columns: np.ndarray  # (N, p): `design @ basis`, which are orthogonal
    origin: np.ndarray  # (p, r)
    basis: np.ndarray  # (p, p)
    prior_precision: np.ndarray  # (p, p), of steps with mean zero

    @classmethod
    def of(cls, design: np.ndarray) -> "Block":
        """With a flat prior. A step moves the rows by 1, in the root mean square."""
        basis = np.linalg.inv(np.linalg.qr(design, mode="r")) * len(design) ** 0.5
        return cls(design @ basis, basis[:, :1] * 0, basis, np.zeros_like(basis))

    def around(self, values: np.ndarray) -> "Block":
        """With its origin at the ordinary least squares of values (N, r)."""
        return self._replace(origin=self.basis @ (self.columns.T @ values) / len(values))

    def with_prior(self, prior: CoefficientPrior) -> "Block":
        precision = self.basis.T @ prior.precision @ self.basis
        return self._replace(origin=prior.mean, prior_precision=precision)

    def rows(self, residuals: np.ndarray, noise: np.ndarray) -> Rows:
        """For the stages, from the residuals (N, r) at the origin and their known noise."""
        values, noise = np.hstack([self.columns, residuals]), np.broadcast_to(noise, len(residuals))
        return Rows(padded(values), padded(noise), self.prior_precision)

    def covariance(self, information: np.ndarray) -> np.ndarray:
        """Of the steps. It is positive definite even where the data say nothing of a direction."""
        precision = np.nan_to_num(information)
        scales = np.maximum(np.diag(precision), 1e-100) ** -0.5
        values, vectors = np.linalg.eigh(scales[:, None] * precision * scales)
        root = scales[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION))
        return root @ root.T

    def residuals(self, gram: np.ndarray) -> np.ndarray:
        """The matrix (p + r, r) that combines those columns to the residuals at the best steps."""
        p = len(self.basis)
        steps = self.covariance(gram[:p, :p]) @ gram[:p, p:]
        return np.vstack([-steps, np.eye(steps.shape[1])])

    def profile(self, sums: Moments, reml: bool) -> "Profile":
        """With the coefficients at their best, or with `reml` integrated out."""
        n, p = self.columns.shape
        gram = np.nan_to_num(sums.gram)  # for LAPACK; the value still shows a failure
        mix, covariance = self.residuals(gram), self.covariance(gram[:p, :p])
        gradient, r, logdet = -mix @ mix.T / 2, mix.shape[1], sums.logdet + n * np.log(2 * np.pi)
        value = np.sum(gradient * sums.gram) - r * logdet / 2
        if reml:
            volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
            value += r * (volume + np.linalg.slogdet(self.basis)[1])
            gradient[:p, :p] -= r * covariance / 2
        return Profile(float(value), gradient, self.coefficients(-mix[:p], covariance))

    def coefficients(self, steps: np.ndarray, covariance: np.ndarray) -> Coefficients:
        """From the steps' mean and covariance."""
        basis = self.basis
        return Coefficients(self.origin + basis @ steps, basis @ covariance @ basis.T)


class Profile(NamedTuple):
    log_likelihood: float
    gradient: np.ndarray  # in the Gram matrix
    coefficients: Coefficients
