"""The log-likelihood of any other family, by expectation propagation."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import as_jax, padded, unpadded
from jaxchol._src.conditioning import propagation
from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.likelihood import LeftOut, Rows, left_out
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.propagation import Cavities, PseudoObservations, Responses, propagate
from jaxchol._src.families.base import Family, in_range, log_evidence
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.estimation.likelihood import Guess, Likelihood, Options
from jaxchol._src.models.estimation.results import Evaluation, Fit, Objective, Optimum, positive
from jaxchol._src.models.estimation.without_field import residual_variance, start_of
from jaxchol._src.models.process.estimates import Diagnostics, Estimates, NormalData
from jaxchol._src.models.specification.coefficients import Block, Profile
from jaxchol._src.models.specification.parameters import ParameterSpace
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern

_TOLERANCE, _ROUGH_TOLERANCE = 3e-4, 1e-2  # of a round's change, in the rows' standard deviations
_SHARE = 0.3  # of the variance, which a family under a link starts with
_DIFFERENCE = 0.02  # in a family's parameter, for its information


class _FixedPoint(NamedTuple):
    prior: Prior
    pseudo: PseudoObservations
    converged: bool
    repaired: int
    profile: Profile  # of the pseudo-observations
    log_likelihood: float
    gradient: np.ndarray  # in the family's parameters
    hessian: np.ndarray  # likewise, with each row's cavity held


class PropagatedLikelihood(Likelihood):
    """Each point's rounds start from the pseudo-observations of the last."""

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        (offset, design, _), data, earlier = model.regression(), model.data, options.start
        in_range(model.family, data.y, model.family_data)
        linked = model.family._linked(data.y)
        self._variance: ArrayLike = 1.0  # of eta, roughly
        if linked is not None and (model.family._is_additive or np.ptp(linked)) and not earlier:
            self._variance = residual_variance(model, linked)
        self.space = ParameterSpace(model, self.started(Guess()), options.fixed, options.bounds)
        kernel, family = self.space.unpack(self.space.origin)
        in_range(family, data.y, model.family_data)  # with held values
        self._start = start_of(model, family, options.trusts_offset or bool(earlier))
        if self._start.is_uninformed:
            self.space = ParameterSpace(model, (kernel, family), self.space.start)
        self.space.limit_variances(family._most_variance / self._variance_at(self.space.origin))
        self._block = Block.of(design).with_prior(self._start.prior)
        self._origin = offset + design @ self._block.origin[:, 0]  # of eta
        self._build = as_jax(self.space.builder(model.points, lambda _: [np.zeros(())]))
        known, is_row = np.broadcast_to(model.family_data, len(design)), np.ones(len(design), bool)
        observed = *padded((data.y, known)), padded(is_row, fill=False)
        # Their log-evidence takes the vector of parameters first.
        self._responses = as_jax(Responses(self.space.of_family(log_evidence, 4), *observed))
        self._last = self._first(self.space.origin)

    def started(self, guess: Guess) -> tuple[Kernel, Family]:
        family = self.model.family
        if self.options.start:
            return self.model.covariance, family
        share = guess.noise_share if family._is_additive else _SHARE
        kernel = self._started_covariance(guess, self._variance * (1 - share))
        if self.options.starts_from_data:
            family = family._started(self.model.data.y, share * float(np.mean(self._variance)))
        return kernel, family

    def field(self, point: np.ndarray) -> Field:
        model, n = self.model.at(*self.space.unpack(point)), len(self._origin)
        return self.sites.factored(model, unpadded(self._last.noise, n))

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        def at(point: np.ndarray) -> _FixedPoint:
            tolerance = _ROUGH_TOLERANCE if columns else _TOLERANCE
            return self._fixed_point(layout, point, self.model.reml, tolerance)

        def evaluate(point: np.ndarray) -> Evaluation:
            found, first = at(point), self.space.kernel_size
            factored = found.prior.prepared(found.pseudo.noise, has_inverse=True).layout
            problem = self._problem(self._rows(found.pseudo), factored)
            normal = self._of_normal_rows(problem, point, first)
            information = normal.information
            if information is not None and np.isfinite(found.hessian).all():
                information[first:, first:] = positive(found.hessian)
            gradient = np.append(normal.gradient[:first], found.gradient)
            # Once some rounds have settled, the climb turns back from where they do not.
            settled.append(found.converged)
            value = found.log_likelihood if found.converged or not any(settled) else np.nan
            linear = found.profile.coefficients
            return Evaluation(value, gradient, information, linear, is_rough=True)

        layout, settled = self.sites.layout(pattern), list[bool]()
        if pattern is not None:
            self._compile_for(self._problem(self._rows(self._last), layout), self.space.kernel_size)
        return Objective(evaluate, lambda point: (at(point).log_likelihood, point), pattern)

    def conclude(self, optimum: Optimum) -> Fit:
        """Predictions integrate the coefficients out, so their pseudo-observations do too."""
        (point, *_, objective), evaluation = optimum, self._renewed(optimum)
        information, (_, prior, unbounded, _) = evaluation.information, self._start
        # A pass has only each row's own share of the family's information.
        if information is not None and self.is_scored:
            for i in range(self.space.kernel_size, len(point)):
                moved = objective.evaluate(point + _DIFFERENCE * np.eye(len(point))[i]).gradient
                information[i] = information[:, i] = (evaluation.gradient - moved) / _DIFFERENCE
        final = self._fixed_point(self.sites.layout(objective.pattern), point, True, _TOLERANCE)
        if not np.isfinite(final.log_likelihood):
            raise ValueError(
                "Expectation propagation fails at these parameters. Hold those that run away with "
                "fixed, raise k, or use a rougher kernel."
            )
        values, noise = unpadded(final.pseudo, len(self._origin))
        values = (values - self.model.regression().offset)[:, None]
        pseudo = NormalData(values, noise, final.profile.coefficients, prior)

        assert evaluation.coefficients
        model = self.model.at(*self.space.unpack(point))
        errors, count = self.penalty.errors(point, information)
        outcome = evaluation.log_likelihood, optimum.converged and final.converged
        estimates = Estimates(model, evaluation.coefficients, errors, *outcome, pseudo=pseudo)
        diagnostics = Diagnostics(not final.converged, final.repaired, unbounded)
        return Fit(estimates._replace(effective_parameters=count), diagnostics)

    def _fixed_point(
        self, layout: Layout, point: np.ndarray, is_integrated: bool, tolerance: float
    ) -> _FixedPoint:
        def leaving_out(pseudo: PseudoObservations) -> LeftOut:
            return left_out(prior, self._rows(pseudo), is_integrated, self.options.mesh)

        prior = Prior.of(self._kernel_at(point), layout, self.options.mesh)
        responses = _at(self._responses, point)
        pseudo, converged = propagate(leaving_out, responses, self._last, tolerance)
        if not converged:  # the last point may have been a wild one
            pseudo, converged = propagate(leaving_out, responses, self._first(point), tolerance)
        self._last, found = pseudo if converged else self._last, leaving_out(pseudo)
        parts = _log_ratio(self._responses, point, pseudo, found, first=self.space.kernel_size)
        ratio, *slopes = jax.device_get(parts)
        profile = self._block.profile(jax.device_get(found.sums), is_integrated)
        outcome = bool(converged), int(found.repaired), profile, profile.log_likelihood + ratio
        return _FixedPoint(prior, pseudo, *outcome, *slopes)

    def _first(self, point: np.ndarray) -> PseudoObservations:
        """With the model that has no field for the cavities' mean, and the prior's variance."""
        mean, variance = padded(self._start.eta), self._variance_at(point)
        cavities = Cavities(mean, np.full_like(mean, variance))
        return propagation.matched(_at(self._responses, point), cavities)

    def _variance_at(self, point: np.ndarray) -> float:
        return np.asarray(typical_variance(self._kernel_at(point), self.model.points)).max()

    def _kernel_at(self, point: np.ndarray) -> Kernel:
        return checked(self.space.unpack(point)[0], self.model.points[:1])

    def _rows(self, pseudo: PseudoObservations) -> Rows:
        values, noise = unpadded(pseudo, len(self._origin))
        return self._block.rows((values - self._origin)[:, None], noise)


def _at(responses: Responses, point: ArrayLike) -> Responses:
    evidence: ArrayLike = responses.log_evidence
    return responses._replace(log_evidence=Partial(evidence.func, *evidence.args, point))


@compiled("first", work="chunks")
def _log_ratio(
    responses: Responses, point: Array, pseudo: PseudoObservations, found: LeftOut, first: int
) -> tuple[Array, Array, Array]:
    """`log_ratio`, with its gradient and Hessian in the family's parameters, from `first` on."""

    def ratio(values: Array) -> Array:
        moved = _at(responses, point.at[first:].set(values))
        return propagation.log_ratio(moved, pseudo, Cavities.of(pseudo, found))

    def slopes(values: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(ratio)(values)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slopes, has_aux=True)(point[first:])
    return value, gradient, hessian
