"""What a fit found: all that a summary shows and a file holds."""

from typing import NamedTuple

import numpy as np

from jaxchol._src.models.specification.coefficients import CoefficientPrior, Coefficients
from jaxchol._src.models.specification.parameters import StandardErrors
from jaxchol._src.models.specification.specification import Specification


class NormalData(NamedTuple):
    """The normal observations that predictions condition on, and what they say of the mean."""

    values: np.ndarray  # (N, r), less the offset and any fixed mean
    noise: np.ndarray  # () or (N,)
    linear: Coefficients
    prior: CoefficientPrior


class Diagnostics(NamedTuple):
    """What a fit has seen that calls for a note, or for another approximation."""

    is_unsettled: bool = False  # whether expectation propagation found no fixed point
    repaired_pivots: int = 0
    unbounded: np.ndarray = np.zeros((0, 0))  # (p, u): coefficients that only a prior bounds
    is_noise_floored: bool = False
    is_weak: bool = False  # whether neighbours do little more than average the noise
    copies: int = 0  # rows that were left out because they repeat another exactly


class Estimates(NamedTuple):
    """Its properties are documented as those of `Model`."""

    model: Specification  # with the estimated kernel and family
    linear: Coefficients  # of the columns of `model.design`
    parameter_errors: StandardErrors  # of the free parameters of the kernel and the family
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...] = ()  # but for that on the divergence
    divergence: float | None = None  # None until it is estimated
    pseudo: NormalData | None = None  # of data that are not Gaussian; files before format 5 lack it
    effective_parameters: float | None = None  # of the kernel and the family, in a penalised fit

    def normal(self) -> NormalData:
        if self.pseudo:
            return self.pseudo
        assert self.model.is_gaussian
        flat = CoefficientPrior(self.linear.mean, np.zeros_like(self.linear.covariance))
        values, noise = self.model.regression().values, self.model.gaussian_noise()
        return NormalData(values, noise, self.linear, flat)

    @property
    def mean(self) -> float | np.ndarray:
        design = self.model.design
        fixed_mean = np.ravel(design.fixed_mean)[: design.blocks, None]
        return self._of_constants(design.origins() @ self.linear.mean + fixed_mean)

    @property
    def coefficients(self) -> np.ndarray:
        return self._of_covariates(self.linear.mean)

    @property
    def standard_errors(self) -> StandardErrors:
        errors: StandardErrors = {}
        (mean, covariance), origins = self.linear, self.model.design.origins()
        ones = np.ones(mean.shape[1])
        if self.model.fixed_mean is None:
            variances = (origins @ covariance * origins).sum(axis=1)
            errors["mean"] = self._of_constants(np.outer(np.sqrt(variances), ones))
        if self.model.data.covariates.size:
            errors["coefficients"] = self._of_covariates(np.outer(np.diag(covariance) ** 0.5, ones))
        return errors | self.parameter_errors

    @property
    def aic(self) -> float:
        count: float = sum(np.size(error) for error in self.parameter_errors.values())
        count = count if self.effective_parameters is None else self.effective_parameters
        if np.ndim(noise := self.parameter_errors.get("noise", 0)):  # none for an absent output
            count -= np.size(noise) - len(np.unique(self.model.data.x[:, -1]))
        count += 0 if self.model.reml else self.linear.mean.size
        return 2 * (count - self.log_likelihood)

    def _of_constants(self, values: np.ndarray) -> float | np.ndarray:
        """From (blocks, r), of which one is 1."""
        return values.ravel() if self.model.data.y.ndim == 2 or len(values) > 1 else values.item()

    def _of_covariates(self, values: np.ndarray) -> np.ndarray:
        """From (p, r)."""
        blocks = self.model.design.blocks
        by_block = values.reshape(blocks, len(values) // blocks, values.shape[1])
        slopes = by_block[:, int(self.model.fixed_mean is None) :]
        if blocks > 1:
            return slopes[..., 0].T
        return slopes.reshape(slopes.shape[1], *self.model.data.y.shape[1:])
