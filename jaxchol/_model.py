"""A fitted model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol import _checks, _saving, _summary
from jaxchol._archive import PathLike
from jaxchol._checks import ArrayLike
from jaxchol._kernel import Kernel
from jaxchol._observations import Observations, checked_covariates
from jaxchol._predict import Prediction, predict


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The result of `fit`: y = mean + covariates @ coefficients + field + noise.

    It computes in float64 and returns NumPy arrays, whatever JAX's settings.

    Attributes:
        kernel: The field's covariance function, with the estimated parameters.
        noise: The estimated noise variance, on top of any `known_noise`.
        log_likelihood: The maximum reached; the restricted one if `reml`.
        converged: Whether the optimiser met its tolerance.
        notes: Sentences on what to distrust, such as a parameter at its boundary.
        k: The conditioning points for each column in the fit.
        reml: Whether the fit was by restricted maximum likelihood.
        metadata: What was passed to `save`, in a model from `load`.
    """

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

    def summary(self, names: Sequence[str] | None = None) -> str:
        """Estimates, standard errors, log-likelihood, AIC and notes. `names` label covariates."""
        return _summary.summary(self, names)

    def save(self, path: PathLike, metadata: Mapping[str, Any] | None = None) -> None:
        """Write the model and its data to one .npz file at exactly `path`, atomically.

        `metadata` is any dict that JSON can hold; by default `self.metadata`. See `load`.
        """
        _saving.save(self, path, self.metadata if metadata is None else metadata)

    def predict(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        k: int = 40,
        candidates: int | None = None,
        mesh: Mesh | None = None,
    ) -> Prediction:
        """Predict the noise-free value at targets (M, D), with their covariates (M, q).

        The variance includes the uncertainty of the mean and coefficients. `k`, `candidates` and
        `mesh` are as in `jaxchol.predict`.
        """
        with jax.enable_x64(True):
            design = self._design(self._data.covariates)
            new_design = self._new_design(x_new, covariates)
            values = np.hstack([design, self.y.reshape(len(design), -1) - self._trend(design)])
            noise = self.noise + self._data.known_noise
            options: dict[str, Any] = {"candidates": candidates, "mesh": mesh}
            kriged = jax.device_get(
                predict(self.kernel, self.x, values, x_new, k, noise, **options)
            )
        explained, field = np.hsplit(kriged.mean, [design.shape[1]])
        gap = new_design - explained
        mean = (self._trend(new_design) + field).reshape(len(gap), *self.y.shape[1:])
        return Prediction(
            mean, kriged.variance + (gap @ self._weights_covariance * gap).sum(axis=1)
        )

    def _design(self, covariates: np.ndarray) -> np.ndarray:
        return self._data.design(covariates, constant=self._fixed_mean is None)

    def _new_design(self, x_new: ArrayLike, covariates: ArrayLike | None) -> np.ndarray:
        given = checked_covariates(covariates, len(_checks.points("x_new", x_new)))
        if given.shape[1] != len(self.coefficients):
            raise ValueError(
                f"covariates has {given.shape[1]} columns, but the model was fitted with "
                f"{len(self.coefficients)}. Pass the same covariates, measured at x_new."
            )
        return self._design(given)

    def _trend(self, design: np.ndarray) -> np.ndarray:
        return design @ self._weights + (self._fixed_mean or 0.0)

    def __repr__(self) -> str:
        return f"Model(kernel={self.kernel}, noise={self.noise}, converged={self.converged})"


def load(path: PathLike, kernel: Kernel | None = None) -> Model:
    """The model that `Model.save` wrote, in this release or an earlier one. No pickle is read.

    Args:
        path: The file.
        kernel: Only if the model holds code of your own: a kernel built like the one that was
            fitted. It lends its code, and the values come from the file.
    """
    return Model(**_saving.read_fields(path, kernel))
