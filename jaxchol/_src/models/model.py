"""A fitted model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.factors.factor import factor
from jaxchol._src.inference.posterior import Posterior, posterior
from jaxchol._src.inference.predict import Prediction, predict
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.models import leave_one_out, saving, summary
from jaxchol._src.models.archive import PathLike
from jaxchol._src.models.estimates import Estimates
from jaxchol._src.models.observations import checked_covariates
from jaxchol._src.models.scores import checked_prediction
from jaxchol._src.models.simulation import TrendPosterior
from jaxchol._src.patterns.thin import select_pattern


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Estimates):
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

    def summary(self, names: Sequence[str] | None = None) -> str:
        """Estimates, standard errors, log-likelihood, AIC and notes. `names` label covariates."""
        return summary.summary(self, names)

    def save(self, path: PathLike, metadata: Mapping[str, Any] | None = None) -> None:
        """Write the model and its data to one .npz file at exactly `path`, atomically.

        `metadata` is any dict that JSON can hold; by default `self.metadata`. See `load`.
        """
        saving.save(self, path, self.metadata if metadata is None else metadata)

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
            design = self._new_design(x_new, covariates)
            arguments = self.kernel, self.x, self._to_krige(), x_new, k, self._row_noise()
            kriged = jax.device_get(predict(*arguments, candidates=candidates, mesh=mesh))
        mean, root = self._with_trend(kriged.mean, design)
        return Prediction(mean, kriged.variance + (root**2).sum(axis=1))

    def posterior(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        k: int = 40,
        candidates: int | None = None,
        mesh: Mesh | None = None,
    ) -> Posterior:
        """The joint distribution of what `predict` predicts. Its `sample` simulates conditionally.

        It includes the uncertainty of the mean and coefficients, which all targets share. `k`,
        `candidates` and `mesh` are as in `jaxchol.posterior`.
        """
        with jax.enable_x64(True):
            design = self._new_design(x_new, covariates)
            arguments = self.kernel, self.x, self._to_krige(), x_new, k, self._row_noise()
            field = posterior(*arguments, candidates=candidates, mesh=mesh)
        mean, root = self._with_trend(np.asarray(field.mean), design)
        fields: dict[str, Any] = vars(field) | {"mean": mean, "_trend_root": root}
        return TrendPosterior(**fields)

    def interval(
        self,
        prediction: Prediction,
        of: str,
        level: float = 0.95,
        *,
        known_noise: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds, each shaped like `prediction.mean`, that hold `level`.

        Args:
            prediction: From `predict` or `leave_one_out`.
            of: "field" for the noise-free value, or "observation" for a new measurement of it,
                which adds `noise` to the variance.
            level: The probability between the bounds.
            known_noise: The new measurements' own variances, shape () or (M,). "observation"
                needs them if the fit had them.
        """
        checks.choice("of", of, "field", "observation")
        prediction = checked_prediction(prediction)
        if of == "field":
            if known_noise is not None:
                raise ValueError("The field has no noise. Drop known_noise, or pass 'observation'.")
            return prediction.interval(level)
        if known_noise is None and self._data.known_noise.any():
            raise ValueError(
                "The model was fitted with known_noise, so a new observation has its own too. "
                "Pass its variance as known_noise, or 0."
            )
        with jax.enable_x64(True):
            own = 0.0 if known_noise is None else known_noise
            own = np.asarray(checks.noise(own, prediction.variance, "known_noise"))
        return prediction.interval(level, self.noise + own)

    def leave_one_out(self, k: int | None = None, *, mesh: Mesh | None = None) -> Prediction:
        """Predict each row of the data from all the others. The residuals are `y - mean`.

        The mean and coefficients are estimated without the row; the kernel and noise are not. The
        result is exact for the approximation L L' to inv(K) that has k selected points a column,
        by default as many as in the fit, and costs one selection and one factor. The variance is
        of the noise-free value, as in `predict`. A row that alone determines a coefficient is NaN.
        """
        y, noise = self.y.reshape(len(self.x), -1), self._row_noise()
        with jax.enable_x64(True):
            pattern = select_pattern(
                self.kernel, self.x, self.k if k is None else k, noise, mesh=mesh
            )
            root = factor(self.kernel, self.x, pattern, noise, mesh=mesh)
            design = self._design(self._data.covariates)
            residuals, variance = leave_one_out.residuals(root, y - self._trend(design), design)
        return Prediction((y - residuals).reshape(self.y.shape), np.maximum(variance - noise, 0))

    def _row_noise(self) -> np.ndarray:
        return self.noise + self._data.known_noise

    def _to_krige(self) -> np.ndarray:
        """The design, then the residuals: universal kriging needs the field's weights on both."""
        design = self._design(self._data.covariates)
        return np.hstack([design, self.y.reshape(len(design), -1) - self._trend(design)])

    def _with_trend(self, kriged: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean at the targets, and a root (M, p) of the covariance that the trend adds."""
        explained, field = np.hsplit(kriged, [design.shape[1]])
        mean = (self._trend(design) + field).reshape(len(design), *self.y.shape[1:])
        return mean, (design - explained) @ np.linalg.cholesky(self._weights_covariance)

    def _new_design(self, x_new: ArrayLike, covariates: ArrayLike | None) -> np.ndarray:
        given = checked_covariates(covariates, len(checks.points("x_new", x_new)))
        if covariates is None and len(self.coefficients):
            raise ValueError(
                f"covariates are missing: the model was fitted with {len(self.coefficients)}. "
                "Pass their values at x_new."
            )
        if given.shape[1] != len(self.coefficients):
            raise ValueError(
                f"covariates has {given.shape[1]} columns, but the model was fitted with "
                f"{len(self.coefficients)}. Pass the same covariates, measured at x_new."
            )
        return self._design(given)

    def __repr__(self) -> str:
        return f"Model(kernel={self.kernel}, noise={self.noise}, converged={self.converged})"


def load(path: PathLike, kernel: Kernel | None = None) -> Model:
    """The model that `Model.save` wrote, in this release or an earlier one. No pickle is read.

    Args:
        path: The file.
        kernel: Only if the model holds code of your own: a kernel built like the one that was
            fitted. It lends its code, and the values come from the file.
    """
    return Model(**saving.read_fields(path, kernel))
