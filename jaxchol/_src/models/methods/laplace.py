"""Other families, by the Laplace approximation. The weights are among the parameters."""

import contextlib

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.factors.latent import latent_field
from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family, in_range
from jaxchol._src.families.binary import Bernoulli, Binomial
from jaxchol._src.inference.passes.laplace_passes import LaplacePasses, LatentData
from jaxchol._src.kernels.base import Kernel, checked, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods import interface
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.interface import Evaluation, Fit, Guess, Objective, Options
from jaxchol._src.models.methods.laplace_process import LaplaceProcess
from jaxchol._src.models.methods.process import ConditionedProcess
from jaxchol._src.models.methods.without_field import start_of
from jaxchol._src.models.specification.parameters import ParameterSpace, StandardErrors
from jaxchol._src.models.specification.scales import residual_variance
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.series import PatternSeries

_SATURATED = 25  # the variance of a link at which most probabilities are near 0 or 1
_HELD = 1e6  # a prior's precision, for steps of the weights


class LaplaceMethod(interface.Method):
    most_without_pilot = 200_000

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        (offset, design, _), x, y = model.regression(), model.data.x, model.data.y
        self._variance = 1.0  # of eta, roughly
        if model.family._is_additive:
            with contextlib.suppress(*[ValueError] * bool(options.start)):  # y may be constant
                self._variance = float(residual_variance(model))
        self.space = space = ParameterSpace(*self.started(Guess()), options.fixed, design.shape[1])
        self.patterns = PatternSeries(*model.approximation[:2], options.mesh, by_place=True)
        covariance, family = space.unpack(space.origin)
        checked(covariance, model.points[:1])  # with the values that are held
        in_range(family, y, model.family_data)
        if options.starts_from_data or options.start:
            family = family._started(self._variance)
        self._start = start_of(model, family, self._variance**0.5, options.start)
        self._block = self._start.block
        self._data = LatentData(
            self.sites,
            self.distinct_rows.searchsorted(np.asarray(self.first_at_site)),
            y,
            model.family_data,
            offset + design @ self._block.origin[:, 0],
            self._block.columns,
            is_normal=type(model.family) is Gaussian,
            is_exact=model.approximation.k >= len(self.sites) - 1,
            groups=model.data.groups,
            factors=model.data.grouping.factors,
        )
        build = space.builder(model.points, lambda family: family._density(x.dtype))
        scored = (space.kernel_size, space.size - space.kernel_size) if self.is_scored else None
        self._passes = LaplacePasses(build, self._data, scored, options.mesh)

    def started(self, guess: Guess) -> tuple[Kernel, Family]:
        family = self.model.family
        if self.options.start:
            return self.model.covariance, family
        noise = self._variance * guess.noise_share * family._is_additive
        kernel = self.started_covariance(guess, self._variance - noise)
        return kernel, family._started(noise) if self.options.starts_from_data else family

    def field(self, point: np.ndarray) -> Field:
        kernel = checked(self.model.at(*self.space.unpack(point)).kernel, self.sites)
        variance = typical_variance(kernel, self.sites)
        return latent_field(kernel, self.sites, variance, self._data.is_exact)

    def prepare(self) -> None:
        if not (self.model.approximation.shared or self.model.has_groups):
            self._passes.prepare(self.model.approximation.k, self.space.origin)

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        assert pattern is not None
        return Objective(
            lambda point: Evaluation(*self._passes.derivatives(pattern, point)),
            lambda point: (self._passes.log_likelihood(pattern, point), point),
            pattern,
        )

    def explain_failure(self, pattern: Pattern | None, point: np.ndarray) -> None:
        super().explain_failure(pattern, point)
        raise ValueError(
            "Newton's method finds no mode of the latent field at the starting values. Check that "
            "the family's log-density is smooth, and finite for every eta."
        )

    def conclude(self, optimum: interface.Optimum, errors: StandardErrors) -> Fit:
        # The pattern is selected afresh, so that a model gives the same again after `load`.
        point, block, field = optimum.point, self._block, self.field(optimum.point)
        posterior = self._passes.posterior(self.patterns.selected(field), point)
        model = self.model.at(*self.space.unpack(point))
        steps = point[self.space.size :, None]
        outcome = optimum.evaluation.log_likelihood, optimum.converged
        estimates = Estimates(
            model, block.weights(steps, posterior.of_steps.information), errors, *outcome
        )

        def with_other_k(k: int, mesh: Mesh | None) -> ConditionedProcess:
            other = model.under(model.approximation._replace(k=k))
            return LaplaceMethod.condition(estimates._replace(model=other), mesh)

        # A weight without a finite estimate lies far out, with a huge variance beyond that. Taken
        # for normal, this variance would bring predictions back, so they hold such a weight.
        unbounded = self._start.unbounded
        held = block._replace(prior_precision=_HELD * unbounded @ unbounded.T)
        weights = held.weights(steps, posterior.of_steps.information)
        process = LaplaceProcess(model, weights, field, posterior, block.basis, with_other_k)

        variance = np.max(typical_variance(field.kernel, self.sites))
        diagnostics = interface.Diagnostics(
            repaired_pivots=posterior.repaired_pivots,
            unbounded_weights=block.basis @ unbounded,
            lacks_logarithm=self._start.lacks_logarithm,
            is_saturated=isinstance(model.family, Bernoulli | Binomial) and variance > _SATURATED,
            laplace_error=-posterior.correction / len(block.columns),
        )
        return Fit(estimates, process, diagnostics)

    @classmethod
    def condition(cls, estimates: Estimates, mesh: Mesh | None) -> ConditionedProcess:
        method = cls(estimates.model, Options.holding(estimates, mesh))
        origin = method.space.origin
        evaluation = Evaluation(estimates.log_likelihood, 0 * origin, None)
        return method.conclude(interface.Optimum(origin, evaluation, True), {}).process
