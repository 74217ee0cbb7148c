"""A fitted model's predictions. Each method checks its arguments, and composes the stages."""

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import at_once
from jaxchol._src.families import predictive
from jaxchol._src.families.additive import Censored, Gaussian
from jaxchol._src.families.base import Family, in_range, is_built_in
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.derived.terms import term_of, with_each
from jaxchol._src.kernels.nonstationary import LocalScales, Nonstationary
from jaxchol._src.models.estimation.approximation import estimate_coefficients
from jaxchol._src.models.fitted import Fitted
from jaxchol._src.models.process.conditioning import leave_one_out
from jaxchol._src.models.process.predictors import ModelPredictor
from jaxchol._src.models.reporting import response
from jaxchol._src.models.reporting.notes import after_update
from jaxchol._src.models.reporting.scores import checked_prediction, family_scores
from jaxchol._src.models.reporting.totals import Total, total_of
from jaxchol._src.models.storage import saving
from jaxchol._src.models.storage.archive import PathLike


class Model(Fitted):
    """The result of `fit`: y given offset + mean + covariates @ coefficients + field.

    It computes in float64 and returns NumPy arrays, whatever JAX's settings. It does not change,
    so threads may share it.

    Attributes:
        metadata: What was passed to `save`, in a model from `load`.
    """

    def predict(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        term: str | None = None,
        k: int | None = None,
        candidates: int | None = None,
        mesh: Mesh | None = None,
    ) -> Prediction:
        """Predict the noise-free value at targets (M, D), with their covariates (M, q).

        It is on the link scale, without any offset. The variance includes the uncertainty of the
        mean and coefficients. `k`, `candidates` and `mesh` are as in `jaxchol.predict`. By default
        an exact fit predicts exactly. For any other, k is 40 in up to four dimensions and 100 in
        more, or up to three times that if `fit` found the need.

        `groups` labels the targets as in `fit`, and adds their levels' effects. For a level that
        the fit never saw, or without `groups`, the effect has mean zero and its factor's variance.

        `term` names one term of a sum of kernels as `fixed` does, such as "right" or "left.right".
        The result is then that term alone, without the mean, covariates or groups.

        >>> t = np.arange(120) / 12
        >>> kernel, season = jc.SquaredExponential() + jc.Periodic(1.0), np.cos(2 * np.pi * t)
        >>> model = jc.fit(kernel, t, t + season + 0.1 * np.random.default_rng(0).normal(size=120))
        >>> np.diff(model.predict([20.5, 21.0], term="right").mean).round(1).item()
        2.0
        """
        predictor = self.predictor(k, term=term, candidates=candidates, mesh=mesh)
        return predictor(x_new, covariates, groups)

    def predict_response(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        known_noise: ArrayLike | None = None,
        noise_covariates: ArrayLike | None = None,
        k: int | None = None,
    ) -> response.Response:
        """The mean and variance of a new observation at each target, with eta integrated out.

        For presence the mean is a probability. `offset`, `trials` and `known_noise` have shape ()
        or (M,), and are needed if the fit had them for each row. So are any `noise_covariates`. The
        rest is as in `predict`.

        The result unpacks as `mean, variance`. Its `interval(level)` gives the observation's own
        quantiles, which for counts are whole numbers.

        >>> x = np.linspace(0, 6, 200)
        >>> present = np.random.default_rng(0).logistic(3 * np.sin(x)) > 0
        >>> model = jc.fit(jc.Matern(), x, present, family="bernoulli")
        >>> model.predict_response([1.5, 4.5]).mean.round().tolist()
        [1.0, 0.0]
        """
        remedy = "Use model.predictor() and model.family.moments there."
        with at_once("predict_response", remedy, x_new, covariates, offset), jax.enable_x64(True):
            limit = 0.0 if isinstance(self.family, Censored) else None  # it changes no moment
            link, family = self.predict(x_new, covariates, groups, k=k), self.family
            arguments = {"offset": offset, "trials": trials, "known_noise": known_noise}
            arguments["noise_covariates"] = noise_covariates
            rows = self._data.new_rows(family, len(link.mean), **arguments, limit=limit)
            origin = response.Origin(link, family._parameters(), rows)
            eta = (link.mean.T + rows.offset).T
            if type(family) is Gaussian:
                targets = checks.points("x_new", aligned("x_new", x_new, self._data.x_names))
                variance = link.variance + self._estimates.model.noise_of(rows, targets)
                return origin.of(response.NormalResponse(eta, variance))
            latent = rows.known_to(family), eta, link.variance
            mean, between, within = predictive.moments(family, *latent)
        return origin.of(response.Response(mean, between + within))

    def total(
        self,
        x_new: ArrayLike,
        weights: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        k: int | None = None,
    ) -> Total:
        r"""$\sum_i w_i \, E[y_i \mid \eta_i]$ over targets (M, D), with its uncertainty.

        With the cells' areas for `weights`, shape () or (M,), it is an abundance index; with their
        shares of a block, it is block kriging. The uncertainty is that of `posterior`, so it
        includes the mean's. Under a link, the variance and the `interval(level)` are from
        draws with a fixed seed. The other arguments are as in `predict_response`.

        The result's `mean` adds up those of `predict_response`.

        >>> x = np.linspace(0, 6, 200)
        >>> model = jc.fit(jc.Matern(), x, 5 + np.sin(x))
        >>> round(model.total(np.linspace(0, np.pi, 1000), np.pi / 1000).mean - 5 * np.pi, 2)
        2.0
        """
        arguments = x_new, weights, covariates, groups, offset, trials
        with at_once("total", "Use model.predictor() there.", *arguments), jax.enable_x64(True):
            (mean, variance), family = self.predict(x_new, covariates, groups, k=k), self.family
            weights = checks.each_or_all("weights", weights, len(mean), np.float64)
            weights = np.broadcast_to(weights, len(mean))
            unused = {n: 0.0 if n == family._known else None for n in ("limit", "known_noise")}
            rows = self._data.new_rows(family, len(mean), offset=offset, trials=trials, **unused)
            eta = Prediction((mean.T + rows.offset).T, variance)
            joint = self.posterior(x_new, covariates, groups, k=k)
            return total_of(family, rows.known_to(family), eta, joint, weights)

    def scores(
        self,
        prediction: Prediction,
        y: ArrayLike,
        offset: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        known_noise: ArrayLike | None = None,
        noise_covariates: ArrayLike | None = None,
    ) -> dict[str, float]:
        """Scores that suit the family, for the observations y (M,) at a prediction's targets.

        The prediction is from `predict`, or from `predict_response` with its offset and trials.

        "log_score" is the mean log predictive density, so higher is better. Presence adds "brier"
        and "auc", and most other families the "mae" and "rmse" of the response's mean. The other
        arguments are as in `update`.
        """
        if self.y.ndim == 2 or np.ndim(self.noise):
            raise ValueError(
                "Model.scores takes no replicates, and only one noise. Use jaxchol.scores, on each "
                "output's rows."
            )
        arguments = {"offset": offset, "trials": trials, "known_noise": known_noise, "limit": limit}
        with at_once("scores", "", prediction, y, arguments), jax.enable_x64(True):
            earlier, arguments["noise_covariates"] = None, noise_covariates
            if isinstance(prediction, response.Response):
                earlier = response.origin_of(prediction).rows.noise_covariates
                prediction, arguments = response.link_and_arguments(prediction, arguments)
                del arguments["noise_covariates"]
            (mean, variance), family = checked_prediction(prediction), self.family
            rows = self._data.new_rows(family, len(mean), **arguments)
            if self._data.noise_centre:  # then all of each row's noise counts as known
                rows = rows if earlier is None else rows._replace(noise_covariates=earlier)
                rows = rows._replace(known_noise=self._estimates.model.noise_of(rows, None))
                family = family._replace(noise=0.0)
            y = checks.per_row("y", y, len(mean), np.float64, columns=False)
            link, family_data = Prediction(mean + rows.offset, variance), rows.known_to(family)
            return family_scores(family, family_data, link, in_range(family, y, family_data))

    def predictor(
        self,
        k: int | None = None,
        *,
        term: str | None = None,
        candidates: int | None = None,
        mesh: Mesh | None = None,
    ) -> ModelPredictor:
        """`predict` as a pytree, called as `predictor(x_new, covariates=None, groups=None)`.

        It works under `jit`, `vmap`, `grad` and `scan`, like `jaxchol.predictor`. The model keeps
        the last one, so that its search index is built once.

        >>> x = np.linspace(0, 6, 200)
        >>> sine = jc.fit(jc.Matern(), x, 5 + np.sin(x)).predictor()
        >>> round(jax.grad(lambda target: sine(target[None]).mean[0])(np.pi).item(), 2)
        -1.0
        """
        settings = None if k is None else checks.count("k", k, least=1), candidates, mesh, term
        checks.within_limits(len(self.x), settings[0] or 0, 0)
        process = self._process(mesh)
        return self._cached("predictor", lambda: process.predictor(*settings), *settings)

    def update(
        self,
        x: ArrayLike,
        y: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        known_noise: ArrayLike | None = None,
        noise_covariates: ArrayLike | None = None,
        mesh: Mesh | None = None,
    ) -> "Model":
        """A new model with these rows too, shaped as in `fit`, and the same kernel and family.

        The mean, the coefficients and the log-likelihood are computed again from all the rows.
        `known_noise`, `noise_covariates` and `groups` are needed if the fit had them. So are
        `offset`, and the family's `trials` or `limit`, if each row had its own.

        >>> x = np.linspace(0, 6, 200)
        >>> model = jc.fit(jc.Matern(), x, 5 + np.sin(x)).update([9.0], [7.0])
        >>> len(model.x), model.predict([9.0]).mean.round(3).item()
        (201, 7.0)
        """
        remedy = "Use jaxchol.predictor there."
        rows = {"offset": offset, "trials": trials, "known_noise": known_noise, "limit": limit}
        rows["noise_covariates"] = noise_covariates
        with at_once("update", remedy, x, y, covariates, rows), jax.enable_x64(True):
            x = checks.points("x", aligned("x", x, self._data.x_names), like=self.x)
            checked(self.kernel, x)
            new = self._data.new_rows(self.family, len(x), **rows)
            data = self._data.extended(x, y, covariates, groups, new)
            if not self._estimates.model.is_gaussian:
                y = in_range(self.family, data.y[len(self.y) :], new.known_to(self.family))
                data = data._replace(y=np.concatenate([self.y, y]))
            estimates = estimate_coefficients(self._estimates, data, mesh)
        notes = after_update(self._estimates.notes)
        return Model(estimates._replace(notes=notes), dict(self.metadata))

    def posterior(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        k: int | None = None,
        candidates: int | None = None,
        mesh: Mesh | None = None,
    ) -> Posterior:
        """The joint distribution of what `predict` predicts. Its `sample` simulates conditionally.

        It includes the uncertainty of the mean and coefficients, which all targets share. `k`,
        `candidates` and `mesh` are as in `jaxchol.posterior`. By default k is 40 unless `fit` chose
        more, and an exact fit gives the exact distribution at up to 3,000 targets. Targets with
        one new label in `groups` share its effect. Without `groups`, each has an effect of its own.
        """
        remedy = "Use model.predictor(), or jaxchol.posterior with model.kernel and model.noise."
        with at_once("Model.posterior", remedy, x_new, covariates, groups), jax.enable_x64(True):
            k = None if k is None else checks.count("k", k, least=1)
            return self._process(mesh).posterior((x_new, covariates, groups), k, candidates, mesh)

    def interval(
        self,
        prediction: Prediction,
        of: str,
        level: float = 0.95,
        *,
        offset: ArrayLike | None = None,
        known_noise: ArrayLike | None = None,
        noise_covariates: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds, each shaped like `prediction.mean`, that hold `level`.

        Args:
            prediction: From `predict`, `predict_response` or `leave_one_out`.
            of: "field" for the noise-free value, or "observation" for a new measurement of it,
                which adds `noise` to the variance.
            level: The probability between the bounds.
            offset: That of the new measurements, shape () or (M,). "observation" adds it, and needs
                it if each row of the fit had its own.
            known_noise: Their own variances, likewise.
            noise_covariates: Theirs, if the fit had any.
        """
        checks.choice("of", of, "field", "observation")
        given = {"offset": offset, "known_noise": known_noise}
        if isinstance(prediction, response.Response):  # which has its noise already
            if of == "observation":
                response.link_and_arguments(prediction, given)  # must agree
                return prediction.interval(level)
            prediction = response.origin_of(prediction).link
        prediction = checked_prediction(prediction)
        if of == "field":
            if known_noise is not None or offset is not None:
                raise ValueError("The field has no noise or offset. Drop it, or use 'observation'.")
            return prediction.interval(level)
        if np.ndim(self.noise):
            raise ValueError("Each output has its own noise. Use predict_response(...).interval().")
        if not (isinstance(self.family, Gaussian | Censored) and is_built_in(self.family)):
            raise ValueError(
                f"An observation of the {type(self.family).__name__} family is not normal. Ask for "
                "'field', which is on the link scale, or use predict_response."
            )
        with jax.enable_x64(True):
            limit = 0.0 if isinstance(self.family, Censored) else None  # it changes no bound
            given |= {"limit": limit, "noise_covariates": noise_covariates}
            rows = self._data.new_rows(self.family, len(prediction.mean), **given)
        moved = prediction._replace(mean=(prediction.mean.T + rows.offset).T)
        return moved.interval(level, self._estimates.model.noise_of(rows, None))

    def local_scales(self, x_new: ArrayLike, term: str | None = None) -> LocalScales:
        """The `range` and the `sd` of a `Nonstationary` kernel at the points (M, D).

        If the kernel has several, `term` names one as in `predict`.
        """
        found: list[LocalScales] = []

        def look_at(part: Nonstationary, x: np.ndarray) -> Kernel:
            found.append(LocalScales(*map(np.asarray, part.local_scales(x))))
            return part

        with at_once("local_scales", "Use the kernel's own.", x_new), jax.enable_x64(True):
            x = checks.points("x_new", aligned("x_new", x_new, self._data.x_names), like=self.x)
            kernel = self.kernel if term is None else term_of(self.kernel, term)
            with_each(Nonstationary, look_at, kernel, x)
        if len(found) != 1:
            raise ValueError(f"It needs one Nonstationary kernel, but has {len(found)}. Pass term.")
        return found[0]

    def leave_one_out(self, k: int | None = None, *, mesh: Mesh | None = None) -> Prediction:
        r"""Predict each row of the data from all the others. The residuals are `y - mean`.

        The mean and coefficients are estimated without the row; the kernel and noise are not. It
        costs one selection and one factor, with k points a column, by default as in the fit. The
        variance is of the noise-free value, as in `predict`. A row that alone determines a
        coefficient is NaN.

        For other families than the Gaussian, the result is each row's cavity in expectation
        propagation. Like that of `predict`, it is on the link scale and without the offset.
        """
        k = None if k is None else checks.count("k", k)
        with jax.enable_x64(True), jax.core.eval_context():
            return leave_one_out(self._whole(), k, mesh)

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
    return Model(*saving.read(path, kernel, family))
