"""Gaussian data at so few sites that a dense Cholesky factor is as quick, and exact."""

import dataclasses
import functools

import jax
import numpy as np
import scipy
from jax.sharding import Mesh

from jaxchol._src.backend.cores import one_blas_thread
from jaxchol._src.inference.moments import Moments
from jaxchol._src.inference.passes.dense_stages import Dense, dense_parts, dense_slopes
from jaxchol._src.kernels.field import geometry
from jaxchol._src.models.methods.dense_process import DenseProcess, whitener
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.gaussian import GaussianEvaluation, GaussianMethod
from jaxchol._src.models.methods.interface import Fit, Objective, Optimum, Options
from jaxchol._src.models.methods.process import ConditionedProcess
from jaxchol._src.models.specification.parameters import StandardErrors
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.series import PatternSeries, relative_spacing

_K_TO_EXPLAIN = 20


class DenseMethod(GaussianMethod):
    """With the average information, since the expected one costs a dense product a parameter."""

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model.merged(), options)
        self._unmerged = model

    def conclude(self, optimum: Optimum, errors: StandardErrors) -> Fit:
        fit = super().conclude(optimum, errors)
        model = self._unmerged.at(fit.estimates.model.kernel, fit.estimates.model.family)
        estimates = fit.estimates._replace(model=model)
        return fit._replace(estimates=estimates, process=self.condition(estimates, None))

    def selected(self, point: np.ndarray) -> None:
        return None

    def nearest(self, point: np.ndarray) -> None:
        return None

    def spacing(self, point: np.ndarray) -> float:
        places = np.asarray(geometry(self.field(point).kernel, self.sites))
        return relative_spacing(scipy.spatial.KDTree(places).query(places, [2])[0][:, 0], places)

    def prepare(self) -> None:
        if self.space.size:
            rows, settings = self._arguments[1], {"adds_floor": self._adds_floor}
            n, (p, r) = len(rows.sites), self._block.origin.shape
            sums = Moments(np.zeros((p + r, p + r)), np.zeros(()))
            gradient = Dense(np.zeros((n, n)), np.zeros(n), np.zeros((n, p + r)), sums)
            arguments = *self._arguments, self.space.origin, gradient, np.zeros((n, r))
            dense_slopes.prepare(*arguments, is_scored=self.is_scored, **settings)

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        return Objective(self._exactly, functools.partial(self._rescaled, self._exactly), None)

    def explain_failure(self, pattern: Pattern | None, point: np.ndarray) -> None:
        patterns = PatternSeries(_K_TO_EXPLAIN, 0, None, by_place=False)
        super().explain_failure(patterns.selected(self.field(point)), point)
        raise ValueError(
            "The kernel's matrix at x is not positive definite. Check that the kernel is a valid "
            "covariance function. If it is, and very smooth, hold a small noise with fixed."
        )

    @classmethod
    def condition(cls, estimates: Estimates, mesh: Mesh | None) -> ConditionedProcess:
        return DenseProcess(estimates.model, estimates.weights)

    @one_blas_thread()
    def _exactly(self, point: np.ndarray) -> GaussianEvaluation:
        parts = jax.device_get(dense_parts(*self._arguments, point, adds_floor=self._adds_floor))
        n, r = len(self.sites), self._block.origin.shape[1]
        root = whitener(parts.covariance[:n, :n], parts.noise[:n])
        white = root @ parts.means[:n]
        gram, logdet = parts.of_deviations
        sums = Moments(gram + white.T @ white, logdet - 2 * np.log(np.diag(root)).sum())
        value, in_gram, weights = self._profiled(sums)
        nothing = np.zeros((len(point),) * 2)
        result = GaussianEvaluation(
            value, 0 * point, nothing if self.is_scored else None, weights, 0
        )
        if not (self.space.size and np.isfinite(value)):
            return result

        solved = np.zeros_like(parts.means)
        solved[:n] = root.T @ white
        # One triangle of the inverse, doubled, serves against symmetric matrices.
        in_covariance = solved @ -in_gram @ solved.T
        half = scipy.linalg.lapack.dlauum(root, lower=True)[0]
        half[np.diag_indices(n)] /= 2
        in_covariance[:n, :n] -= r * half.T
        in_sums = Moments(in_gram, np.asarray(-r / 2))
        gradient = Dense(
            in_covariance, np.diag(in_covariance).copy(), 2 * solved @ in_gram, in_sums
        )
        arguments = *self._arguments, point, gradient, solved @ self._block.residuals(sums.gram)
        slopes = jax.device_get(
            dense_slopes(*arguments, is_scored=self.is_scored, adds_floor=self._adds_floor)
        )
        information = None
        if self.is_scored:
            pushed = (root @ slopes.pushed[:n].reshape(n, -1)).reshape(n * r, -1)
            information = (pushed.T @ pushed / 2 + r * slopes.information)[:-1, :-1]
        return dataclasses.replace(
            result,
            gradient=slopes.gradient[:-1],
            information=information,
            floor_slope=slopes.gradient[-1],
        )
