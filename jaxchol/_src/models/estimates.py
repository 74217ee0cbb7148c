"""What a fit found: all that a summary shows and a file holds."""

import dataclasses
from typing import Any

import numpy as np

from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family
from jaxchol._src.inference.likelihood import Profile
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.models.observations import Observations


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The fields of `Model`, and what follows from them without computing on the data."""

    kernel: Kernel
    noise: float
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]
    k: int
    reml: bool
    _data: Observations
    _fixed_mean: float | None  # None where the design has a constant column
    _weights: np.ndarray  # (p, r): the coefficients of `_data.design`
    _weights_covariance: np.ndarray  # (p, p)
    _errors: dict[str, Any]  # of the free covariance parameters; NaN where not computed
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    # On the latent route, without what it knows of the rows.
    _family: Family | None = dataclasses.field(default=None, kw_only=True)

    @property
    def latent(self) -> bool:
        """Whether the field was factored apart from the observations, as in `laplace`."""
        return self._family is not None

    @property
    def family(self) -> Family:
        """The distribution of an observation, with the estimated parameters."""
        family = self._family or Gaussian(self.noise)
        return family._with_known(self._data.known_to(family))

    @property
    def x(self) -> np.ndarray:
        """The data's points, shape (N, D)."""
        return self._data.x

    @property
    def y(self) -> np.ndarray:
        """The data's values, shape (N,) or (N, r)."""
        return self._data.y

    @property
    def coefficients(self) -> np.ndarray:
        """Of the covariates, shape (q,), or (q, r) for replicates."""
        slopes = self._weights[int(self._fixed_mean is None) :]
        return slopes.reshape(len(slopes), *self.y.shape[1:])

    @property
    def mean(self) -> Any:
        """The constant term: a number, or shape (r,) for replicates."""
        mean = self._trend(self._design(np.zeros((1, len(self.coefficients)))))[0]
        return mean if self.y.ndim == 2 else mean.item()

    @property
    def standard_errors(self) -> dict[str, Any]:
        """By name, for "mean", "coefficients" and the covariance parameters, unless held fixed.

        Each has the shape of its estimate. Those of the mean and coefficients are from generalised
        least squares at the fitted kernel; the rest are from the observed information, infinite
        at a boundary and NaN if there are too many parameters to compute it.
        """
        covariance, errors = self._weights_covariance, {}
        ones = np.ones(self.y.shape[1:])
        if self._fixed_mean is None:
            origin = self._design(np.zeros((1, len(self.coefficients))))[0]
            error = np.sqrt(origin @ covariance @ origin) * ones
            errors["mean"] = error if ones.ndim else error.item()
        if count := len(self.coefficients):
            errors["coefficients"] = np.multiply.outer(np.sqrt(np.diag(covariance)[-count:]), ones)
        return errors | self._errors

    @property
    def aic(self) -> float:
        """2 (parameters estimated - log-likelihood). With `reml`, the mean's are not counted.

        Restricted likelihoods compare only between models with the same covariates.
        """
        count = sum(np.size(error) for error in self._errors.values())
        return 2 * (count + (0 if self.reml else self._weights.size) - self.log_likelihood)

    def _design(self, covariates: np.ndarray) -> np.ndarray:
        return self._data.design(covariates, constant=self._fixed_mean is None)

    def _data_design(self) -> np.ndarray:
        return self._design(self._data.covariates)

    def _trend(self, design: np.ndarray) -> np.ndarray:
        return design @ self._weights + (self._fixed_mean or 0.0)


def trend_of(profile: Profile, replicates: int) -> dict[str, Any]:
    """The fields that the profile likelihood gives."""
    if profile.coefficients is None:
        weights, covariance = np.zeros((0, replicates)), np.zeros((0, 0))
    else:
        weights, covariance = np.array(profile.coefficients), np.array(profile.covariance)
    return {
        "log_likelihood": float(profile.value),
        "_weights": weights,
        "_weights_covariance": covariance,
    }
