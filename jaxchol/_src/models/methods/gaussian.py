"""Gaussian data, by a factor of the kernel plus the noise. The weights are profiled out."""

import dataclasses
import functools

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend import hosts
from jaxchol._src.backend.padding import as_jax, inverse, limited, padded
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.factor import Factor
from jaxchol._src.families.base import Family
from jaxchol._src.inference.likelihood import all_terms
from jaxchol._src.inference.moments import Terms
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, of_rows
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.gaussian_likelihood import Rows, evaluate
from jaxchol._src.models.methods.interface import (
    Diagnostics,
    Evaluation,
    Fit,
    Guess,
    Method,
    Objective,
    Optimum,
    Options,
)
from jaxchol._src.models.methods.patterns import Patterns
from jaxchol._src.models.methods.process import LEAST_PRECISION_LEFT, ConditionedProcess
from jaxchol._src.models.methods.weights import Block, Weights
from jaxchol._src.models.specification.parameters import ParameterSpace, StandardErrors, noise_floor
from jaxchol._src.models.specification.scales import residual_variance
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern, lone_block
from jaxchol._src.patterns.thin import selected

_RUN = 128  # columns that are sampled together: a whole number of chunks


class GaussianMethod(Method):
    """It compiles once for all patterns of one size."""

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        data, outputs, fixed = model.data, model.design.outputs, dict(options.fixed)
        # An output without rows has no noise to estimate.
        self._has_rows = np.isin(range(outputs.count), data.x[:, -1]) if outputs else None
        if outputs and np.shape(fixed.get("noise", [])) in ((), (outputs.count,)):
            fixed["noise"] = self._of_observed(np.broadcast_to(fixed["noise"], outputs.count))
        self.space = ParameterSpace(*self._started(Guess()), fixed)
        self.patterns = Patterns(model.k, options.mesh, by_place=False)
        if fixed:
            start = self._at(self.space.origin)
            noise = checks.noise(of_rows(start.noise, data.x), data.x) + data.known_noise
            Field(checked(start.kernel, data.x), data.x, noise).refuse_exact_repeats()

        _, design, values = model.regression()
        rows = Rows(self.sites, data.known_noise, values, design)
        if outputs:
            numbers = data.x[:, -1].astype(np.int32)
            rows = rows._replace(outputs=(numbers, np.unique(numbers, return_inverse=True)[1]))
        if len(self.sites) == len(data.x):
            rows = padded(rows)
        else:
            rows = rows._replace(repeats=(self.first_at_site, self.distinct_rows))
        build = self.space.builder(data.x, lambda family: vars(family)["noise"])
        self._arguments = *as_jax((build, rows)), len(data.x)
        adds_floor = "noise" in self.space.free
        self._settings = {"adds_floor": adds_floor, "reml": model.reml, "mesh": options.mesh}

    def guess(self, guess: Guess) -> np.ndarray:
        return self.space.vector_of(*self._started(guess))

    def field(self, point: np.ndarray) -> Field:
        """The sites, each with the noise of its rows' mean."""
        kernel, x, noise = _field_of_rows(self._at(point))
        if len(self.sites) < len(x):
            precisions = np.bincount(self.first_at_site, np.broadcast_to(1 / noise, len(x)))
            noise = 1 / precisions[self.distinct_rows]
        return Field(kernel, self.sites, noise)

    def prepare(self) -> None:
        if hosts.hosts_of(self.options.mesh):  # there a pattern has another shape
            return
        n = len(self.sites)
        places: ArrayLike = np.zeros(n, np.int32)
        table = np.zeros((n, limited(self.model.k, n - 1) + 1), np.int32)
        (terms,) = all_terms(Pattern(places, places, (lone_block(table),)), np.dtype(float))
        evaluate.prepare(*self._arguments, as_jax(terms), self.space.origin, **self._settings)

    def objective(self, pattern: Pattern, columns: int | None = None) -> Objective:
        n, share = len(self.sites), 1.0
        (terms,) = all_terms(pattern, np.dtype(float))
        if columns and n >= 3 * columns:
            weights = _sample_weights(n, len(terms.rows), columns // _RUN)
            terms, share = terms._replace(weights=terms.weights * weights), columns / n
        return Objective(functools.partial(self._evaluate, as_jax(terms)), pattern, share)

    def conclude(self, optimum: Optimum, errors: StandardErrors) -> Fit:
        (terms,) = all_terms(optimum.objective.pattern, np.dtype(float))
        profile, _, floor, floor_slope = self._run(as_jax(terms), optimum.point)
        model = self._at(optimum.point)
        if "noise" in self.space.free:
            noise = model.noise + (floor if floor.ndim else floor.item())
            model = dataclasses.replace(model, family=model.family._replace(noise=noise))
            errors = errors | {"noise": self._of_outputs(errors["noise"], np.nan)}
        weights = Weights(np.zeros((0, model.data.y[0].size)), np.zeros((0, 0)))
        if profile.coefficients is not None:
            weights = Weights(np.array(profile.coefficients), np.array(profile.covariance))
        estimates = Estimates(model, weights, errors, float(profile.value), optimum.converged)
        return Fit(estimates, GaussianProcess(model, weights), Diagnostics(floor_slope < -1))

    @classmethod
    def condition(cls, estimates: Estimates, mesh: Mesh | None) -> ConditionedProcess:
        return GaussianProcess(estimates.model, estimates.weights)

    def _run(self, terms: Terms, point: np.ndarray) -> tuple:
        return jax.device_get(evaluate(*self._arguments, terms, point, **self._settings))

    def _evaluate(self, terms: Terms, point: np.ndarray) -> Evaluation:
        profile, gradient, *_ = self._run(terms, point)
        return Evaluation(float(profile.value), gradient)

    @functools.cached_property
    def _variance(self) -> float | np.ndarray:
        return residual_variance(self.model)

    def _started(self, guess: Guess) -> tuple[Kernel, Family]:
        kernel, family = self.model.kernel, self.model.family
        if self.options.start:
            return kernel, family._replace(noise=self._of_observed(self.model.noise))
        variance: ArrayLike = guess.variance * self._variance
        if self.options.starts_from_data:
            signal = variance * (1 - guess.noise_share)
            kernel = kernel._started(self.model.data.x, guess.length, signal)
        return kernel, family._replace(noise=self._of_observed(variance * guess.noise_share))

    def _at(self, point: np.ndarray) -> Specification:
        kernel, family = self.space.unpack(point)
        family = family._replace(noise=self._of_outputs(vars(family)["noise"], 0.0))
        return dataclasses.replace(self.model, kernel=kernel, family=family)

    def _of_observed(self, values: ArrayLike) -> ArrayLike:
        return values if self._has_rows is None else values[self._has_rows]

    def _of_outputs(self, values: ArrayLike, absent: float) -> ArrayLike:
        if self._has_rows is None:
            return values
        return np.where(self._has_rows, values[self._has_rows.cumsum() - 1], absent)


class GaussianProcess(ConditionedProcess):
    def kriging_data(self) -> tuple[Field, np.ndarray]:
        _, design, values = self.model.regression()
        return _field_of_rows(self.model), np.hstack([design, values - design @ self.weights.mean])

    def leave_one_out(self, k: int, mesh: Mesh | None) -> Prediction:
        """The residuals are (P y) / diag(P), for P = Q - Q X inv(X' Q X) X' Q and Q = L L'."""
        field, (_, design, values) = _field_of_rows(self.model), self.model.regression()
        pattern = selected(field, k, 1, None, True, None, mesh)
        factor = Factor(columns_of(field, pattern._whole_blocks(), pattern.order, mesh))
        lower = factor.to_scipy().tocsr()[inverse(np.asarray(factor.order))]

        block = Block.around(self.weights.mean, design)
        white = lower.T @ np.hstack([block.columns, values - design @ block.origin])
        gram, p = white.T @ white, design.shape[1]
        weights = block.weights(block.least_squares(gram), gram[:p, :p])
        precision = lower.power(2).sum(axis=1)
        left = precision - weights.variance_of(lower @ (lower.T @ design))
        variance = 1 / np.where(left > LEAST_PRECISION_LEFT * precision, left, np.nan)
        residuals = variance[:, None] * (lower @ (lower.T @ (values - design @ weights.mean)))
        y = self.model.data.y
        mean = (y.T - self.model.data.offset).T - residuals.reshape(y.shape)
        return Prediction(mean, np.maximum(variance - field.noise, 0))


def _field_of_rows(model: Specification) -> Field:
    x = model.data.x
    kernel = checked(model.kernel, x)
    noise, floor = (of_rows(a, x) for a in (model.noise, noise_floor(kernel, x)))
    return Field(kernel, x, np.asarray(np.maximum(noise + model.data.known_noise, floor)))


def _sample_weights(n: int, length: int, runs: int) -> np.ndarray:
    """One run from each stratum. Coarse columns come first and say most, so theirs are small."""
    edges = np.unique((n // _RUN * np.linspace(0, 1, runs + 1) ** 2).round().astype(int))
    weights = np.zeros(length // _RUN + 1)
    weights[(edges[:-1] + edges[1:]) // 2] = np.diff(edges)
    return np.repeat(weights, _RUN)[:length]
