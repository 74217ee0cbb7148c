"""The log-likelihood of Gaussian data, which are their own normal observations."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxchol._src.backend import hosts
from jaxchol._src.backend.padding import as_jax, padded
from jaxchol._src.conditioning import likelihood
from jaxchol._src.conditioning.layout import Layout, blank_pattern, terms_of, thinned
from jaxchol._src.conditioning.moments import Moments, Terms
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.scoring import Sums, gradient_pass, scoring_pass
from jaxchol._src.families.base import Family
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, of_rows, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.estimation.likelihood import Guess, Likelihood, Options
from jaxchol._src.models.estimation.results import Evaluation, Fit, Objective, Optimum
from jaxchol._src.models.estimation.without_field import residual_variance
from jaxchol._src.models.process.estimates import Diagnostics, Estimates
from jaxchol._src.models.specification.coefficients import Block
from jaxchol._src.models.specification.parameters import ParameterSpace
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern

_INFORMED_COLUMNS, _MOST_STALE = 2048, 4  # for many parameters; and passes on one information
_AVERAGING = 2  # k neighbours that only average the noise leave 1 / k of it; a flat field, twice


class NormalLikelihood(Likelihood):
    """On any solver. It compiles once for all patterns of one size."""

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        data, outputs, fixed = model.data, model.design.outputs, dict(options.fixed)
        # An output without rows has no noise to estimate.
        self._has_rows = np.isin(range(outputs.count), data.x[:, -1]) if outputs else None
        if outputs and np.shape(fixed.get("noise", [])) in ((), (outputs.count,)):
            fixed["noise"] = self._of_observed(np.broadcast_to(fixed["noise"], outputs.count))
        self.space = ParameterSpace(model, self.started(Guess()), fixed, options.bounds)
        self._adds_floor = "noise" in self.space.free
        if fixed:
            start = self._at(self.space.origin)
            noise = checks.noise(of_rows(start.noise, data.x), data.x) + data.known_noise
            field = Field(checked(start.covariance, model.points), model.points, noise)
            field.refuse_exact_repeats()

        # The Gram matrix squares the conditioning, so it is of residuals from least squares.
        _, design, values = model.regression()
        self._block = Block.of(design).around(values)
        rows = self._block.rows(values - design @ self._block.origin, data.known_noise)
        rows = rows._replace(known_noise=padded(data.known_noise))  # one number stays one
        rows = rows._replace(noise_covariates=padded(data.noise_covariates))
        if outputs:
            numbers = data.x[:, -1].astype(np.int32)
            rows = rows._replace(outputs=padded((numbers, np.unique_inverse(numbers)[1])))
        build = self.space.builder(model.points, jax.tree.leaves)
        self._build, self._rows = as_jax((build, rows))

    def started(self, guess: Guess, scale: float = 1.0) -> tuple[Kernel, Family]:
        kernel, family = self.model.covariance, self.model.distribution
        if self.options.start:
            return kernel, family._replace(noise=self._of_observed(self.model.noise))
        variance: ArrayLike = scale * self._variance
        kernel = self._started_covariance(guess, variance * (1 - guess.noise_share))
        return kernel, family._replace(noise=self._of_observed(variance * guess.noise_share))

    def field(self, point: np.ndarray) -> Field:
        model = self._at(point)
        return self.sites.factored(model, model.gaussian_noise())

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        def evaluate(point: np.ndarray, count: int = self.space.size) -> Evaluation:
            if pattern is not None:
                return self._of_normal_rows(self._problem(self._rows, layout), point, count)
            model = self._at(point)
            prior = Prior.of(checked(model.covariance, model.points[:1]), layout, None)
            prior = prior.prepared(padded(model.gaussian_noise()), has_inverse=True)
            return self._of_normal_rows(self._problem(self._rows, prior.layout), point, count)

        layout = self.sites.layout(pattern)
        rescaled = functools.partial(self._rescaled, functools.partial(evaluate, count=0))
        return Objective(evaluate, rescaled, pattern)

    def conclude(self, optimum: Optimum) -> Fit:
        model, evaluation = self._at(optimum.point), self._renewed(optimum)
        errors, count = self.penalty.errors(optimum.point, evaluation.information)
        if "noise" in errors:
            errors["noise"] = self._of_outputs(errors["noise"], np.nan)
        assert evaluation.coefficients
        outcome = evaluation.log_likelihood, optimum.converged
        estimates = Estimates(model, evaluation.coefficients, errors, *outcome)
        # Each site's conditional variance exceeds its noise by this share, on average.
        log_noise = np.log(model.gaussian_noise()).mean() * len(model.data.x)
        excess = (evaluation.logdet - log_noise) / len(self.sites.points)
        is_weak = bool(excess * model.approximation.k < _AVERAGING)
        diagnostics = Diagnostics(is_noise_floored=evaluation.floor_slope < -1, is_weak=is_weak)
        return Fit(estimates._replace(effective_parameters=count), diagnostics)

    def _rescaled(
        self, evaluate: Callable[[np.ndarray], Evaluation], point: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Where all variances can move, their best common factor follows from the slope."""
        (scaling, is_whole), start, count = self._scaling, evaluate(point), self.model.data.y.size
        factor = max(1 + 2 * np.nan_to_num(start.gradient @ scaling) / count, 1e-6)
        point = (point + np.log(factor) * scaling).clip(*self.space.bounds)
        if is_whole:  # then the gain follows too
            return start.log_likelihood + count * (factor - 1 - np.log(factor)) / 2, point
        return evaluate(point).log_likelihood, point

    @functools.cached_property
    def _scaling(self) -> tuple[np.ndarray, bool]:
        """The step that multiplies all free variances by e, and whether that is all there are."""
        step, x = self.space.vector_of(*self.started(Guess(), np.e)), self.model.points
        before, after = (
            np.append(typical_variance(checked(at.covariance, x[:1]), x), at.gaussian_noise())
            for at in map(self._at, (self.space.origin, step))
        )
        return step, np.allclose(after, np.e * before, atol=0)

    @functools.cached_property
    def _variance(self) -> float | np.ndarray:
        return residual_variance(self.model)

    def _at(self, point: np.ndarray) -> Specification:
        kernel, family = self.space.unpack(point)
        model = self.model.at(kernel, family)
        noise = self._of_outputs(vars(family)["noise"], 0.0)
        noise = noise + model.noise_floor() if self._adds_floor else noise
        return dataclasses.replace(model, family=model.family._replace(noise=noise))

    def _of_observed(self, values: ArrayLike) -> ArrayLike:
        return values if self._has_rows is None else values[self._has_rows]

    def _of_outputs(self, values: ArrayLike, absent: float) -> ArrayLike:
        if self._has_rows is None:
            return values
        return np.where(self._has_rows, values[self._has_rows.cumsum() - 1], absent)


class OnePassLikelihood(NormalLikelihood):
    """The fast path of `conditioning.scoring`: the response solver, with any shared points."""

    def prepare(self) -> None:
        k, shared, *_ = self.model.approximation
        if not hosts.hosts_of(self.options.mesh):  # there a pattern has another shape
            pivots = np.zeros(min(shared, len(self.sites.points)), np.int32) if shared else None
            stage, problem, settings = self._pass(self.is_scored and not shared, pivots)
            terms = terms_of(blank_pattern(len(self.sites.points), k), None)[0]
            stage.prepare(problem, terms, self.space.origin, **settings)

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        assert pattern is not None
        (terms, share), pivots = terms_of(pattern, columns), pattern._shared
        evaluate = functools.partial(self._evaluate, terms, self.is_scored, pivots)
        if pivots is not None and self.is_scored and (origin := self.space.origin).size:
            problem = self._problem(self._rows, self.sites.layout(pattern))
            likelihood.information.prepare(problem, origin, None, origin, mesh=self.options.mesh)
        is_large = len(pattern.order) * share > 2 * _INFORMED_COLUMNS
        if self.is_scored and self.is_dear and (is_large or pivots is not None):
            evaluate = functools.partial(self._sampled, terms, _INFORMED_COLUMNS, pivots)
        return Objective(evaluate, functools.partial(self._rescaled, evaluate), pattern, share)

    def _sampled(
        self, terms: Terms, count: int, pivots: ArrayLike, point: np.ndarray
    ) -> Evaluation:
        """The information only scales the step, so it may be rough.

        It is from a recent point: of `count` terms, or of all without their shared points.
        """
        if self._passes % _MOST_STALE == 0:
            sample = thinned(terms, count) if pivots is None else terms
            self._rough = self._evaluate(sample, True, None, point)
        self._passes += self._rough.is_finite
        found, rough = self._evaluate(terms, False, pivots, point), self._rough
        return dataclasses.replace(found, information=rough.information, logdet=rough.logdet)

    def _renewed(self, optimum: Optimum) -> Evaluation:
        (point, found, _, objective), mesh = optimum, self.options.mesh
        if not (self._passes and len(point) and (pattern := objective.pattern)):
            return found if self.is_scored else super()._renewed(optimum)
        if pattern._shared is None:
            terms, self._passes = terms_of(pattern, None)[0], 0
            return self._sampled(terms, 4 * _INFORMED_COLUMNS, None, point)
        problem = self._problem(self._rows, self.sites.layout(pattern))
        steps = self._steps(found.information, len(point))
        own = likelihood.information(problem, point, None, steps, mesh=mesh)
        return dataclasses.replace(found, information=np.asarray(own))

    @functools.cached_property
    def _layout(self) -> Layout:
        layout = self.sites.layout(None)
        return Layout(layout.points, None if self.sites.are_rows else layout.sites)

    def _pass(self, is_scored: bool, pivots: ArrayLike) -> tuple:
        """The stage, with all its arguments but the terms and the point."""
        layout = dataclasses.replace(self._layout, shared=as_jax(pivots))
        problem, settings = self._problem(self._rows, layout), {"mesh": self.options.mesh}
        if is_scored:
            return scoring_pass, problem, {"in_kernel": self.space.kernel_size, **settings}
        return gradient_pass, problem, settings

    def _scored(self, sums: Sums) -> Evaluation:
        moments, r = Moments(sums.gram, sums.logdet), self._block.origin.shape[1]
        value, in_gram, linear = self._block.profile(moments, self.model.reml)
        gradient = np.tensordot(sums.gram_slopes, in_gram) - r * sums.logdet_slopes / 2
        information = r * sums.information[:-1, :-1]
        return Evaluation(value, gradient[:-1], information, linear, gradient[-1], moments.logdet)

    def _evaluate(
        self, terms: Terms, is_scored: bool, pivots: ArrayLike, point: np.ndarray
    ) -> Evaluation:
        (stage, problem, settings), block = self._pass(is_scored, pivots), self._block
        result = jax.device_get(stage(problem, terms, point, **settings))
        if is_scored:
            return self._scored(result)
        p, r = block.origin.shape
        gradient, (value, *steps) = result
        value = value - r * len(block.columns) * np.log(2 * np.pi) / 2
        value += problem.reml * r * np.linalg.slogdet(block.basis)[1]
        coefficients = block.coefficients(*steps if p else (block.origin, block.basis))
        return Evaluation(float(value), gradient[:-1], None, coefficients, gradient[-1])
