"""A fitted model."""

import dataclasses
import weakref
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.closures import snapshot
from jaxchol._src.backend.compiling import at_once
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.factor import Factor
from jaxchol._src.families import predictive
from jaxchol._src.families.additive import Censored, Gaussian
from jaxchol._src.families.base import Family, in_range
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.posterior import regressed, solved
from jaxchol._src.inference.predict import prepared
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned
from jaxchol._src.kernels.base import Kernel, checked, of_rows
from jaxchol._src.kernels.field import Field
from jaxchol._src.models import fit_direct, fit_latent, leave_one_out, saving, summary
from jaxchol._src.models.archive import PathLike
from jaxchol._src.models.estimates import Estimates
from jaxchol._src.models.latent import Smoothed
from jaxchol._src.models.options import Options
from jaxchol._src.models.parameters import noise_floor
from jaxchol._src.models.scores import checked_prediction, family_scores
from jaxchol._src.models.simulation import LatentPosterior, TrendPosterior
from jaxchol._src.models.trend import ModelPredictor, Trend, usual_k
from jaxchol._src.patterns.thin import selected

_UPDATED = "Rows were added after the fit, which the covariance parameters have not seen."
# Beside the models and not in them, so that copies and pickles stay small.
_KEPT: MutableMapping["Model", dict[str, tuple]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Estimates):
    """The result of `fit`: y given offset + mean + covariates @ coefficients + field.

    It computes in float64 and returns NumPy arrays, whatever JAX's settings.

    Attributes:
        kernel: The field's covariance function, with the estimated parameters.
        noise: The estimated noise variance, on top of any `known_noise`; 0 if `family` has none.
            With `Coregional` or `Derivatives`, there is one for each output.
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
        k: int | None = None,
        candidates: int | None = None,
        mesh: Mesh | None = None,
    ) -> Prediction:
        """Predict the noise-free value at targets (M, D), with their covariates (M, q).

        It is on the link scale, without any offset. The variance includes the uncertainty of the
        mean and coefficients. `k`, `candidates` and `mesh` are as in `jaxchol.predict`, but by
        default k is 40 in up to four dimensions and 100 in more, where near points screen less.
        """
        return self.predictor(k, candidates=candidates, mesh=mesh)(x_new, covariates)

    def predict_response(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        known_noise: ArrayLike | None = None,
        k: int | None = None,
    ) -> Prediction:
        """The mean and variance of a new observation at each target, with eta integrated out.

        For presence the mean is a probability. `offset`, `trials` and `known_noise` have shape ()
        or (M,), and are needed if the fit had them for each row. `k` is as in `predict`.

        >>> x = np.linspace(0, 6, 200)
        >>> present = np.random.default_rng(0).logistic(3 * np.sin(x)) > 0
        >>> model = jc.fit(jc.Matern(), x, present, family="bernoulli")
        >>> model.predict_response([1.5, 4.5]).mean.round().tolist()
        [1.0, 0.0]
        """
        remedy = "Use model.predictor() and model.family.moments there."
        with at_once("predict_response", remedy, x_new, covariates, offset), jax.enable_x64(True):
            limit = 0.0 if isinstance(self.family, Censored) else None  # it changes no moment
            given = {"offset": offset, "trials": trials, "known_noise": known_noise, "limit": limit}
            link, known = self._with_offset(self.predict(x_new, covariates, k=k), given)
            if type(self.family) is Gaussian:
                noise = of_rows(self.noise, self.predictor(k)._field._checked(x_new))
                return Prediction(link.mean, link.variance + noise + known)
            mean, between, within = predictive.moments(self.family, known, *link)
        return Prediction(mean, between + within)

    def scores(
        self,
        prediction: Prediction,
        y: ArrayLike,
        offset: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        known_noise: ArrayLike | None = None,
    ) -> dict[str, float]:
        """Scores that suit the family, for a result of `predict` and the observations y (M,) there.

        "log_score" is the mean log predictive density, so higher is better. Presence adds "brier"
        and "auc", and most other families the "mae" and "rmse" of the response's mean. The other
        arguments are as in `update`.
        """
        if self.y.ndim == 2 or np.ndim(self.noise):
            raise ValueError(
                "Model.scores takes no replicates, and only one noise. Use jaxchol.scores, on each "
                "output's rows."
            )
        given = {"offset": offset, "trials": trials, "known_noise": known_noise, "limit": limit}
        with at_once("scores", "", prediction, y, given), jax.enable_x64(True):
            link, known = self._with_offset(checked_prediction(prediction), given)
            y = checks.per_row("y", y, len(link.mean), np.float64, columns=False)
            return family_scores(self.family, known, link, in_range(self.family, y, known))

    def predictor(
        self, k: int | None = None, *, candidates: int | None = None, mesh: Mesh | None = None
    ) -> ModelPredictor:
        """`predict` as a pytree, called as `predictor(x_new, covariates=None)`.

        It works under `jit`, `vmap`, `grad` and `scan`, like `jaxchol.predictor`. The model keeps
        the last one, so that its search index is built once.

        >>> x = np.linspace(0, 6, 200)
        >>> sine = jc.fit(jc.Matern(), x, 5 + np.sin(x)).predictor()
        >>> round(jax.grad(lambda target: sine(target[None]).mean[0])(np.pi).item(), 2)
        -1.0
        """
        with jax.enable_x64(True), jax.core.eval_context():
            k = usual_k(self.kernel, self.x) if k is None else checks.count("k", k, least=1)

            def prepare() -> ModelPredictor:
                data, values = self._to_krige(mesh)
                field = prepared(data, values, k, candidates, mesh, self._data.x_names)
                return ModelPredictor(field, Trend.of(self))

            return self._kept("predictor", (k, candidates, mesh), prepare)

    def update(
        self,
        x: ArrayLike,
        y: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        known_noise: ArrayLike | None = None,
        mesh: Mesh | None = None,
    ) -> "Model":
        """A new model with these rows too, shaped as in `fit`, and the same kernel and family.

        The mean, the coefficients and the log-likelihood are computed again from all the rows.
        `known_noise` is needed if the fit had it. So are `offset`, and the family's `trials` or
        `limit`, if each row had its own.

        >>> x = np.linspace(0, 6, 200)
        >>> model = jc.fit(jc.Matern(), x, 5 + np.sin(x)).update([9.0], [7.0])
        >>> len(model.x), model.predict([9.0]).mean.round(3).item()
        (201, 7.0)
        """
        remedy = "Use jaxchol.predictor there."
        given = {"offset": offset, "trials": trials, "known_noise": known_noise, "limit": limit}
        with at_once("update", remedy, x, y, covariates, given), jax.enable_x64(True):
            x = checks.points("x", aligned("x", x, self._data.x_names), like=self.x)
            checked(self.kernel, x)
            new = self._data.new_rows(self.family, len(x), **given)
            data, options = self._data.extended(x, y, covariates, new), self._options(mesh)
            notes = tuple(dict.fromkeys([*self.notes, _UPDATED]))
            larger = dataclasses.replace(
                self, _data=data, notes=notes, metadata=dict(self.metadata)
            )
            if not self.latent:
                return dataclasses.replace(larger, **fit_direct.with_data(self, data, options))
            in_range(self.family, data.y[len(self.y) :], new.known_to(self.family))
            fields, smoothed = fit_latent.with_data(self, data, options)
            return dataclasses.replace(larger, **fields)._knowing(smoothed)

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
            (data, values), trend = self._to_krige(mesh), Trend.of(self)
            targets = data.around(x_new, self._data.x_names)
            covariates = trend.checked(covariates, len(targets))
            regressions, values = regressed(data, values, targets, k, candidates, mesh)
            field = solved(regressions, values)
            mean, root = trend.added_to(np.asarray(field.mean), targets, covariates)
            root, sketch = np.hsplit(root, [len(self._weights)])
            fields: dict[str, Any] = vars(field) | {"mean": mean, "_trend_root": root}
            if not self.latent:
                return TrendPosterior(**fields)
            sites = self._smoothed(mesh).precision
        return LatentPosterior(**fields, _regressions=regressions, _sites=sites, _sketch=sketch)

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
        if np.ndim(self.noise):
            raise ValueError("Each output has its own noise. Use predict_response(...).interval().")
        if not isinstance(self.family, Gaussian | Censored):
            raise ValueError(
                f"An observation of the {type(self.family).__name__} family is not normal. Ask for "
                "'field', which is on the link scale, or use predict_response."
            )
        with jax.enable_x64(True):
            own = self._data.new_known_noise(known_noise, prediction.variance)
        return prediction.interval(level, self.noise + own)

    def leave_one_out(self, k: int | None = None, *, mesh: Mesh | None = None) -> Prediction:
        r"""Predict each row of the data from all the others. The residuals are `y - mean`.

        The mean and coefficients are estimated without the row; the kernel and noise are not. The
        result is exact for the approximation $L L^\top \approx K^{-1}$ that has k selected points a
        column, by default as many as in the fit, and costs one selection and one factor. The
        variance is of the noise-free value, as in `predict`. A row that alone determines a
        coefficient is NaN.

        On the latent route, each row's curvature is taken out of the Gaussian approximation.
        Like `predict`, the result is on the link scale and without the offset.
        """
        k, layout = self.k if k is None else checks.count("k", k), self._design()
        values, design = self._data.regression(layout)
        trend, held = design @ self._weights, np.reshape(layout.held_at(self.x), (-1, 1))
        with jax.enable_x64(True), jax.core.eval_context():
            if self.latent:
                found = (self if k == self.k else dataclasses.replace(self, k=k))._smoothed(mesh)
                shift, variance = leave_one_out.of_latent(found, design)
                mode = (trend + held)[:, 0] + found.mode[found.sites]
                return Prediction(mode + shift, variance)
            field = self._field()
            pattern = selected(field, k, 1, None, True, None, mesh)
            root = Factor(columns_of(field, pattern._whole_blocks(), pattern.order, mesh))
            residuals, variance = leave_one_out.residuals(root, values - trend, design)
        mean = (values + held - residuals).reshape(self.y.shape)
        return Prediction(mean, np.maximum(variance - field.noise, 0))

    def _field(self) -> Field:
        kernel = checked(self.kernel, self.x)
        noise, floor = (of_rows(a, self.x) for a in (self.noise, noise_floor(kernel, self.x)))
        noise = np.maximum(noise + self._data.known_noise, floor)
        return Field(kernel, self.x, np.asarray(noise))

    def _to_krige(self, mesh: Mesh | None) -> tuple[Field, np.ndarray]:
        """The field and the values on which `Trend.added_to` needs its weights."""
        if self.latent:
            found = self._smoothed(mesh)
            return found.field, np.column_stack([found.follows, found.mode, found.sketch])
        values, design = self._data.regression(self._design())
        return self._field(), np.hstack([design, values - design @ self._weights])

    def _with_offset(self, link: Prediction, given: dict) -> tuple[Prediction, np.ndarray]:
        """And what the family knows of the new rows."""
        new = self._data.new_rows(self.family, len(link.mean), **given)
        return link._replace(mean=(link.mean.T + new.offset).T), new.known_to(self.family)

    def _options(self, mesh: Mesh | None) -> Options:
        return Options(self.k, {}, self._fixed_mean, self.reml, False, mesh)

    def _smoothed(self, mesh: Mesh | None) -> Smoothed:
        return self._kept("smoothed", (), lambda: fit_latent.smoothed(self, self._options(mesh)))

    def _knowing(self, smoothed: Smoothed) -> "Model":
        self._kept("smoothed", (), lambda: smoothed)
        return self

    def _kept(self, name: str, settings: tuple, compute: Callable[[], Any]) -> Any:
        key = settings, snapshot(checked(self.kernel, self.x[:1]))  # a module may have changed
        kept = _KEPT.setdefault(self, {})
        if name not in kept or kept[name][0] != key:
            kept[name] = key, compute()
        return kept[name][1]

    def __repr__(self) -> str:
        return f"Model(kernel={self.kernel}, noise={self.noise}, converged={self.converged})"


def load(path: PathLike, kernel: Kernel | None = None, *, family: Family | None = None) -> Model:
    """The model that `Model.save` wrote, in this release or an earlier one. No pickle is read.

    Args:
        path: The file.
        kernel: Only if the model holds code of your own: a kernel built like the one that was
            fitted. It lends its code, and the values come from the file.
        family: The same for a family of your own.
    """
    return Model(**saving.read_fields(path, kernel, family))
