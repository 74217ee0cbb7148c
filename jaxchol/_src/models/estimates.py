"""What a fit found: all that a summary shows and a file holds."""

import dataclasses
from typing import Any

import numpy as np

from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family
from jaxchol._src.inference.likelihood import Profile
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.models.design import Design, Mean
from jaxchol._src.models.observations import Observations


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The fields of `Model`, and what follows from them without computing on the data."""

    kernel: Kernel
    noise: Any
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]
    k: int
    reml: bool
    _data: Observations
    _fixed_mean: Mean  # None where the design has a constant column
    _weights: np.ndarray  # (p, r): the coefficients of `_design`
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
        family = self._family or Gaussian()._replace(noise=self.noise)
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
        """Of the covariates, shape (q,); or (q, r) for r replicates or outputs."""
        return self._of_covariates(self._weights)

    @property
    def mean(self) -> Any:
        """The constant term: a number, or shape (r,) for r replicates or outputs."""
        design = self._design()
        held = np.ravel(design.held)[: design.blocks, None]
        return self._of_constants(design.origins() @ self._weights + held)

    @property
    def standard_errors(self) -> dict[str, Any]:
        """By name, for "mean", "coefficients" and the covariance parameters, unless held fixed.

        Each has the shape of its estimate. Those of the mean and coefficients are from generalised
        least squares at the fitted kernel; the rest are from the observed information, infinite
        at a boundary and NaN if there are too many parameters to compute it.
        """
        covariance, errors = self._weights_covariance, {}
        ones = np.ones(self._weights.shape[1])
        if self._fixed_mean is None:
            origins = self._design().origins()
            variances = (origins @ covariance * origins).sum(axis=1)
            errors["mean"] = self._of_constants(np.outer(np.sqrt(variances), ones))
        if self._data.covariates.size:
            errors["coefficients"] = self._of_covariates(np.outer(np.diag(covariance) ** 0.5, ones))
        return errors | self._errors

    @property
    def aic(self) -> float:
        """2 (parameters estimated - log-likelihood). With `reml`, the mean's are not counted.

        Restricted likelihoods compare only between models with the same covariates.
        """
        count = sum(np.size(error) for error in self._errors.values())
        if np.ndim(self._errors.get("noise", 0)):  # outputs without rows have none
            count -= len(self.noise) - len(np.unique(self.x[:, -1]))
        return 2 * (count + (0 if self.reml else self._weights.size) - self.log_likelihood)

    def _design(self) -> Design:
        return self._data.design(self.kernel, self._fixed_mean)

    def _of_constants(self, values: np.ndarray) -> Any:
        """From (blocks, r), of which one is 1."""
        return values.ravel() if self.y.ndim == 2 or len(values) > 1 else values.item()

    def _of_covariates(self, values: np.ndarray) -> np.ndarray:
        """From (p, r)."""
        blocks = self._design().blocks
        by_block = values.reshape(blocks, len(values) // blocks, values.shape[1])
        slopes = by_block[:, int(self._fixed_mean is None) :]
        return (
            slopes[..., 0].T if blocks > 1 else slopes.reshape(slopes.shape[1], *self.y.shape[1:])
        )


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
