"""A fitted model."""

import dataclasses
import weakref
from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.closures import snapshot
from jaxchol._src.backend.compiling import at_once
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.factor import Factor
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.posterior import conditioned
from jaxchol._src.inference.predict import prepared
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import Field
from jaxchol._src.models import leave_one_out, saving, summary
from jaxchol._src.models.archive import PathLike
from jaxchol._src.models.estimates import Estimates, trend_of
from jaxchol._src.models.objective import Objective, Problem
from jaxchol._src.models.parameters import Space, named, noise_floor
from jaxchol._src.models.scores import checked_prediction
from jaxchol._src.models.search import Patterns, check_finite
from jaxchol._src.models.simulation import TrendPosterior
from jaxchol._src.models.trend import ModelPredictor, Trend
from jaxchol._src.patterns.thin import selected

_UPDATED = "Rows were added after the fit, which the covariance parameters have not seen."
# Beside the models and not in them, so that copies and pickles stay small.
_PREDICTORS: MutableMapping["Model", tuple[tuple, ModelPredictor]] = weakref.WeakKeyDictionary()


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
        return self.predictor(k, candidates=candidates, mesh=mesh)(x_new, covariates)

    def predictor(
        self, k: int = 40, *, candidates: int | None = None, mesh: Mesh | None = None
    ) -> ModelPredictor:
        """`predict` as a pytree, called as `predictor(x_new, covariates=None)`.

        It works under `jit`, `vmap`, `grad` and `scan`, like `jaxchol.predictor`. The model keeps
        the last one, so that its search index is built once.

        >>> x = np.linspace(0, 6, 200)
        >>> sine = jc.fit(jc.Matern(), x, 5 + np.sin(x), k=10).predictor()
        >>> round(jax.grad(lambda target: sine(target[None]).mean[0])(np.pi).item(), 2)
        -1.0
        """
        settings = checks.count("k", k, least=1), candidates, mesh
        with jax.enable_x64(True), jax.core.eval_context():
            key = settings, snapshot(checked(self.kernel, self.x[:1]))  # a module may have changed
            if (last := _PREDICTORS.get(self)) is None or last[0] != key:
                field = prepared(self._field(), self._to_krige(), *settings, self._data.x_names)
                last = _PREDICTORS[self] = key, ModelPredictor(field, Trend.of(self))
        return last[1]

    def update(
        self,
        x: ArrayLike,
        y: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        known_noise: ArrayLike | None = None,
        mesh: Mesh | None = None,
    ) -> "Model":
        """A new model with these rows too, shaped as in `fit`, and the same kernel and noise.

        The mean, the coefficients and the log-likelihood are computed again from all the rows, for
        one selection and one pass. `known_noise` is needed if the fit had it.

        >>> x = np.linspace(0, 6, 200)
        >>> model = jc.fit(jc.Matern(), x, 5 + np.sin(x), k=10).update([9.0], [7.0])
        >>> len(model.x), model.predict([9.0]).mean.round(3).item()
        (201, 7.0)
        """
        remedy = "Use jaxchol.predictor there."
        with at_once("update", remedy, x, y, covariates, known_noise), jax.enable_x64(True):
            data = self._data.extended(x, y, covariates, known_noise)
            Field(
                checked(self.kernel, data.x), data.x, self.noise + data.known_noise
            ).refuse_exact_repeats()
            space = Space(self.kernel, self.noise, named(self.kernel, self.noise))
            problem = Problem(space, data, self._fixed_mean, self.reml, mesh)
            loss = Objective(problem, Patterns(problem, self.k).selected(space.origin))
            check_finite(problem, loss, space.origin)
        trend = trend_of(loss.at(space.origin).profile, self._weights.shape[1])
        notes = tuple(dict.fromkeys([*self.notes, _UPDATED]))
        return dataclasses.replace(
            self, _data=data, notes=notes, metadata=dict(self.metadata), **trend
        )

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
        remedy = "Use model.predictor(), or jaxchol.posterior with model.kernel and model.noise."
        with at_once("Model.posterior", remedy, x_new, covariates), jax.enable_x64(True):
            data, trend = self._field(), Trend.of(self)
            targets = data.around(x_new, self._data.x_names)
            covariates = trend.checked(covariates, len(targets))
            field = conditioned(data, self._to_krige(), targets, k, candidates, mesh)
        mean, root = trend.added_to(np.asarray(field.mean), covariates)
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
        with jax.enable_x64(True):
            own = self._data.new_known_noise(known_noise, prediction.variance)
        return prediction.interval(level, self.noise + own)

    def leave_one_out(self, k: int | None = None, *, mesh: Mesh | None = None) -> Prediction:
        """Predict each row of the data from all the others. The residuals are `y - mean`.

        The mean and coefficients are estimated without the row; the kernel and noise are not. The
        result is exact for the approximation L L' to inv(K) that has k selected points a column,
        by default as many as in the fit, and costs one selection and one factor. The variance is
        of the noise-free value, as in `predict`. A row that alone determines a coefficient is NaN.
        """
        y, k = self.y.reshape(len(self.x), -1), self.k if k is None else checks.count("k", k)
        with jax.enable_x64(True), jax.core.eval_context():
            field = self._field()
            pattern = selected(field, k, 1, None, True, None, mesh)
            root = Factor(columns_of(field, pattern._blocks, pattern.order, mesh))
            design = self._design(self._data.covariates)
            residuals, variance = leave_one_out.residuals(root, y - self._trend(design), design)
        mean = (y - residuals).reshape(self.y.shape)
        return Prediction(mean, np.maximum(variance - field.noise, 0))

    def _field(self) -> Field:
        kernel = checked(self.kernel, self.x)
        noise = np.maximum(self.noise + self._data.known_noise, noise_floor(kernel, self.x).item())
        return Field(kernel, self.x, np.asarray(noise))

    def _to_krige(self) -> np.ndarray:
        """The design, then the residuals: universal kriging needs the field's weights on both."""
        design = self._design(self._data.covariates)
        return np.hstack([design, self.y.reshape(len(design), -1) - self._trend(design)])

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
