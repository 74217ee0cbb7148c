"""Gaussian data, by a factor of the kernel plus the noise. The weights are profiled out."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend import hosts
from jaxchol._src.backend.padding import as_jax, padded
from jaxchol._src.families.base import Family
from jaxchol._src.inference.moments import Moments, Terms
from jaxchol._src.inference.passes.gaussian_stages import (
    Rows,
    gradient_pass,
    scoring_pass,
)
from jaxchol._src.inference.passes.sampled_terms import blank_terms, terms_of
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, of_rows
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods import interface
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.gaussian_process import (
    GaussianProcess,
    field_of_rows,
    noise_floor,
)
from jaxchol._src.models.methods.interface import Evaluation, Fit, Guess, Objective, Options
from jaxchol._src.models.methods.precision import pooled_by_site
from jaxchol._src.models.methods.process import ConditionedProcess
from jaxchol._src.models.methods.weights import Block, Weights
from jaxchol._src.models.specification.parameters import ParameterSpace, StandardErrors
from jaxchol._src.models.specification.scales import residual_variance
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.series import PatternSeries


@dataclasses.dataclass(frozen=True)
class GaussianEvaluation(Evaluation):
    weights: Weights
    floor_slope: float  # of the log-likelihood, in the logarithm of the least noise


class GaussianMethod(interface.Method):
    """It compiles once for all patterns of one size."""

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        data, outputs, fixed = model.data, model.design.outputs, dict(options.fixed)
        # An output without rows has no noise to estimate.
        self._has_rows = np.isin(range(outputs.count), data.x[:, -1]) if outputs else None
        if outputs and np.shape(fixed.get("noise", [])) in ((), (outputs.count,)):
            fixed["noise"] = self._of_observed(np.broadcast_to(fixed["noise"], outputs.count))
        self.space = ParameterSpace(*self.started(Guess()), fixed)
        self.patterns = PatternSeries(*model.approximation[:2], options.mesh, by_place=False)
        if fixed:
            start = self._at(self.space.origin)
            noise = checks.noise(of_rows(start.noise, data.x), data.x) + data.known_noise
            Field(
                checked(start.covariance, model.points), model.points, noise
            ).refuse_exact_repeats()

        _, design, values = model.regression()
        # The Gram matrix squares the conditioning, so it is of residuals from least squares.
        block = Block.around(np.zeros((design.shape[1], values.shape[1])), design)
        steps = block.columns.T @ values / len(values)
        self._block = block._replace(origin=block.basis @ steps)
        stacked = np.hstack([block.columns, values - block.columns @ steps])
        rows = Rows(self.sites, data.known_noise, stacked)
        if outputs:
            numbers = data.x[:, -1].astype(np.int32)
            rows = rows._replace(outputs=(numbers, np.unique(numbers, return_inverse=True)[1]))
        build = self.space.builder(model.points, lambda family: vars(family)["noise"])
        self._arguments: tuple = as_jax((build, self._laid_out(rows)))
        self._adds_floor = "noise" in self.space.free
        self._settings: dict = {"adds_floor": self._adds_floor, "mesh": options.mesh}
        if self.is_scored:
            self._settings |= {"in_kernel": self.space.kernel_size}
        else:
            self._settings |= {"p": design.shape[1], "reml": model.reml}
        self._pass = scoring_pass if self.is_scored else gradient_pass

    def _laid_out(self, rows: Rows) -> tuple:
        if len(self.sites) == len(rows.values):
            return padded(rows)
        repeats = padded((self.first_at_site, self.distinct_rows), fill=-1)
        return padded(rows)._replace(repeats=repeats)

    def field(self, point: np.ndarray) -> Field:
        return pooled_by_site(field_of_rows(self._at(point)), self.first_at_site).field

    def prepare(self) -> None:
        if not hosts.hosts_of(self.options.mesh):  # there a pattern has another shape
            terms = blank_terms(len(self.sites), self.model.approximation.k)
            self._pass.prepare(*self._arguments, terms, self.space.origin, **self._settings)

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        assert pattern is not None
        terms, share = terms_of(pattern, columns)
        evaluate = functools.partial(self._evaluate, terms)
        return Objective(evaluate, functools.partial(self._rescaled, evaluate), pattern, share)

    def conclude(self, optimum: interface.Optimum, errors: StandardErrors) -> Fit:
        model, evaluation = self._at(optimum.point), optimum.evaluation
        assert isinstance(evaluation, GaussianEvaluation)
        if "noise" in self.space.free:
            family = model.family._replace(noise=model.noise + noise_floor(model))
            model = dataclasses.replace(model, family=family)
            errors = errors | {"noise": self._of_outputs(errors["noise"], np.nan)}
        outcome = evaluation.log_likelihood, optimum.converged
        estimates = Estimates(model, evaluation.weights, errors, *outcome)
        diagnostics = interface.Diagnostics(is_noise_floored=evaluation.floor_slope < -1)
        return Fit(estimates, self.condition(estimates, None), diagnostics, evaluation.information)

    @classmethod
    def condition(cls, estimates: Estimates, mesh: Mesh | None) -> ConditionedProcess:
        return GaussianProcess(estimates.model, estimates.weights)

    def _evaluate(self, terms: Terms, point: np.ndarray) -> GaussianEvaluation:
        result = jax.device_get(self._pass(*self._arguments, terms, point, **self._settings))
        block, (p, r), information = self._block, self._block.origin.shape, None
        if self.is_scored:
            value, in_gram, weights = self._profiled(Moments(result.gram, result.logdet))
            gradient = np.tensordot(result.gram_slopes, in_gram) - r * result.logdet_slopes / 2
            information = r * result.information[:-1, :-1]
        else:
            gradient, (value, steps, covariance) = result
            value = value - r * len(block.columns) * np.log(2 * np.pi) / 2
            value = value + self.model.reml * r * np.linalg.slogdet(block.basis)[1]
            steps, covariance = (steps, covariance) if p else (block.origin, block.basis)
            weights = block.weights(steps, np.linalg.inv(covariance))
        return GaussianEvaluation(float(value), gradient[:-1], information, weights, gradient[-1])

    def _profiled(self, sums: Moments) -> tuple[float, np.ndarray, Weights]:
        """The log-likelihood, its gradient in the Gram matrix, and the weights at their best."""
        block, (p, r) = self._block, self._block.origin.shape
        gram = np.nan_to_num(sums.gram)  # the log-determinant still shows a failure
        value, in_gram = block.profile(gram, self.model.reml)
        value -= r * (float(sums.logdet) + len(block.columns) * np.log(2 * np.pi)) / 2
        return value, in_gram, block.weights(block.least_squares(gram), gram[:p, :p])

    def _rescaled(
        self, evaluate: Callable[[np.ndarray], Evaluation], point: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Where all variances can move, their best common factor follows from the slope."""
        start, scaling, count = evaluate(point), self._scaling, self.model.data.y.size
        factor = max(1 + 2 * np.nan_to_num(start.gradient @ scaling) / count, 1e-6)
        point = (point + np.log(factor) * scaling).clip(*self.space.bounds)
        # Only a factor on the whole covariance has this information, and then the gain follows too.
        if start.information is not None and scaling @ start.information @ scaling > 0.495 * count:
            return start.log_likelihood + count * (factor - 1 - np.log(factor)) / 2, point
        return evaluate(point).log_likelihood, point

    @functools.cached_property
    def _scaling(self) -> np.ndarray:
        """The step that multiplies all variances by e."""
        return self.space.vector_of(*self.started(Guess(), np.e))

    @functools.cached_property
    def _variance(self) -> float | np.ndarray:
        return residual_variance(self.model)

    def started(self, guess: Guess, scale: float = 1.0) -> tuple[Kernel, Family]:
        kernel, family = self.model.covariance, self.model.family
        if self.options.start:
            return kernel, family._replace(noise=self._of_observed(self.model.noise))
        variance: ArrayLike = scale * self._variance
        kernel = self.started_covariance(guess, variance * (1 - guess.noise_share))
        return kernel, family._replace(noise=self._of_observed(variance * guess.noise_share))

    def _at(self, point: np.ndarray) -> Specification:
        kernel, family = self.space.unpack(point)
        family = family._replace(noise=self._of_outputs(vars(family)["noise"], 0.0))
        return self.model.at(kernel, family)

    def _of_observed(self, values: ArrayLike) -> ArrayLike:
        return values if self._has_rows is None else values[self._has_rows]

    def _of_outputs(self, values: ArrayLike, absent: float) -> ArrayLike:
        if self._has_rows is None:
            return values
        return np.where(self._has_rows, values[self._has_rows.cumsum() - 1], absent)
