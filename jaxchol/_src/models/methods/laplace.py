"""Any family, by the Laplace approximation. The weights are among the parameters."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import as_jax, inverse, limited, padded, unpadded
from jaxchol._src.factors.incomplete import slots_of
from jaxchol._src.factors.latent import latent_field, ranked_rows
from jaxchol._src.factors.sweeps import Precision, sketch
from jaxchol._src.families.base import Family, in_range
from jaxchol._src.families.binary import Bernoulli, Binomial
from jaxchol._src.inference import laplace_passes as stages
from jaxchol._src.inference.laplace import padded_rows
from jaxchol._src.kernels.base import Kernel, checked, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.glm import fit_glm
from jaxchol._src.models.methods.interface import (
    MOST_FOR_SCORING,
    Diagnostics,
    Evaluation,
    Fit,
    Guess,
    Method,
    Objective,
    Optimum,
    Options,
)
from jaxchol._src.models.methods.laplace_process import LaplacePosterior, LaplaceProcess
from jaxchol._src.models.methods.patterns import Patterns
from jaxchol._src.models.methods.weights import Block, Weights
from jaxchol._src.models.specification.parameters import ParameterSpace, StandardErrors
from jaxchol._src.models.specification.scales import residual_variance
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern

_MOST_WITHOUT_PILOT, _THINNING = 200_000, 8
_SATURATED = 25  # the variance of a link at which most probabilities are near 0 or 1
_SKETCH_WIDTH = 64  # its error is then below that of the incomplete factor

_slots, _sketch = compiled("mesh")(slots_of), compiled("width")(sketch)


class _Layout(NamedTuple):
    """The data in a pattern's order."""

    by_rank: np.ndarray  # (S,): the sites from coarse to fine
    rows: stages.Rows
    pattern: Array  # (S, k): the `rows` of a `Precision`
    slots: Array


class LaplaceMethod(Method):
    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        self._offset, self._design, _ = model.regression()
        self._variance = 1.0
        if model.family._is_additive:
            self._variance = float(
                np.var(model.data.y) if options.start else residual_variance(model)
            )
        self.space = ParameterSpace(*self._started(Guess()), options.fixed, self._design.shape[1])
        self.patterns = Patterns(model.k, options.mesh, by_place=True)
        origin, self._separated_rows = self._starting_weights()
        self._block = Block.around(origin[:, None], self._design, self._variance**0.5)
        x = model.data.x
        self._build = as_jax(self.space.builder(x, lambda family: family._density(x.dtype)))
        self._is_exact = model.k >= len(self.sites) - 1
        self._settings = {"is_exact": self._is_exact, "mesh": options.mesh}
        self._mode = np.zeros(len(self.sites))  # the last one found, from which the next starts
        self._is_scored = self.space.size <= MOST_FOR_SCORING
        self._in_kernel = self.space.kernel_size * self._is_scored
        self._in_family = (self.space.size - self._in_kernel) * self._is_scored
        self._last: Objective | None = None

    def guess(self, guess: Guess) -> np.ndarray:
        return self.space.vector_of(*self._started(guess))

    def field(self, point: np.ndarray) -> Field:
        kernel = checked(self.space.unpack(point)[0], self.sites)
        variance = typical_variance(kernel, self.sites)
        return latent_field(kernel, self.sites, variance, self._is_exact)

    def prepare(self) -> None:
        rows = self._rows(np.arange(len(self.sites), dtype=np.int32))
        n, k = len(rows.sites), max(limited(self.model.k, len(self.sites) - 1), 1)
        prior = Precision(*as_jax((np.zeros((n, k), np.int32), np.zeros((n, k)), np.zeros(n))))
        slots = as_jax(np.zeros((n, k * (k + 1) // 2), np.min_scalar_type(k + 1)))
        shared = self._build, rows, self.space.origin
        stages.at_mode.prepare(*shared, prior, slots, np.zeros(n))
        if self._in_kernel:
            settings = self._settings | {"count": self._in_kernel}
            stages.along_kernel.prepare(*shared, prior, as_jax(np.zeros(n)), **settings)

    def objective(self, pattern: Pattern, columns: int | None = None) -> Objective:
        if self._last is None or self._last.pattern is not pattern:
            layout = self._layout(pattern)
            self._last = Objective(
                functools.partial(self._evaluate, layout),
                lambda point: (float(self._at_mode(layout, point)[1].log_likelihood), point),
                pattern,
            )
        return self._last

    def pilot_rows(self) -> np.ndarray | None:
        n, p = self._design.shape
        if n <= _MOST_WITHOUT_PILOT or self.options.start:
            return None
        rows = np.sort(np.random.default_rng(0).permutation(n)[: n // _THINNING])
        return rows if np.linalg.matrix_rank(self._design[rows]) == p else None

    def explain_failure(self, pattern: Pattern, point: np.ndarray) -> None:
        super().explain_failure(pattern, point)
        raise ValueError(
            "Newton's method finds no mode of the latent field at the starting values. Check that "
            "the family's log-density is smooth, and finite for every eta."
        )

    def conclude(self, optimum: Optimum, errors: StandardErrors) -> Fit:
        kernel, family = self.space.unpack(optimum.point)
        model = dataclasses.replace(self.model, kernel=kernel, family=family)
        at_sites, weights = self._posterior(optimum.point)
        value = optimum.evaluation.log_likelihood
        estimates = Estimates(model, weights, errors, value, optimum.converged)
        process = _process(estimates, at_sites)
        variance = np.max(typical_variance(at_sites.field.kernel, self.sites))
        diagnostics = Diagnostics(
            repaired_pivots=at_sites.repaired_pivots,
            separated_rows=self._separated_rows,
            is_saturated=isinstance(family, Bernoulli | Binomial) and variance > _SATURATED,
            laplace_error=process.error_per_row(),
        )
        return Fit(estimates, process, diagnostics)

    @classmethod
    def condition(cls, estimates: Estimates, mesh: Mesh | None) -> LaplaceProcess:
        method = cls(estimates.model, Options.holding(estimates, mesh))
        return _process(estimates, method._posterior(method.space.origin)[0])

    def _started(self, guess: Guess) -> tuple[Kernel, Family]:
        kernel, family = self.model.kernel, self.model.family
        if self.options.start or not self.options.starts_from_data:
            return kernel, family
        noise = self._variance * guess.noise_share * family._is_additive
        signal = self._variance - noise
        return kernel._started(self.model.data.x, guess.length, signal), family._started(noise)

    def _starting_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """And the rows that the mean separates."""
        data, family = self.model.data, self.space.unpack(self.space.origin)[1]
        in_range(family, data.y, self.model.family_data)
        if earlier := self.options.start:  # its covariates may have another centre
            trend = earlier.model.design.matrix(data.x, data.covariates) @ earlier.weights.mean
            return np.linalg.lstsq(self._design, trend[:, 0])[0], np.zeros(0, int)
        if self.options.starts_from_data:
            family = family._started(self._variance)
        return fit_glm(dataclasses.replace(self.model, family=family))

    def _rows(self, by_rank: np.ndarray) -> stages.Rows:
        sites = inverse(by_rank)[np.searchsorted(self.distinct_rows, self.first_at_site)]
        mean = self._offset + self._design @ self._block.origin[:, 0]
        responses = padded_rows(self.model.data.y, self.model.family_data, mean, sites)
        places, columns = padded((self.sites[by_rank], self._block.columns))
        return as_jax(stages.Rows(places, responses, columns))

    def _layout(self, pattern: Pattern) -> _Layout:
        by_rank, ranks = np.asarray(pattern.order)[::-1], padded(ranked_rows(pattern), fill=-1)
        slots = _slots(ranks, mesh=self.options.mesh)
        return _Layout(by_rank, self._rows(by_rank), as_jax(ranks), slots)

    def _at_mode(self, layout: _Layout, point: np.ndarray) -> tuple[Precision, stages.AtMode]:
        shared, by_rank = (self._build, layout.rows, point), layout.by_rank
        prior = stages.prior_at(*shared, layout.pattern, **self._settings)
        for start in self._mode[by_rank], np.zeros(len(by_rank)):
            at_mode = stages.at_mode(*shared, prior, layout.slots, padded(start, fill=0))
            if np.isfinite(at_mode.log_likelihood):
                self._mode[by_rank] = unpadded(at_mode.mode, len(by_rank))
                break
        return prior, at_mode

    def _evaluate(self, layout: _Layout, point: np.ndarray) -> Evaluation:
        shared, size = (self._build, layout.rows, point), self.space.size
        prior, (value, mode, factor, at_fixed_prior, in_prior) = self._at_mode(layout, point)
        gradient, pulls = np.array(at_fixed_prior), as_jax(np.zeros((0, len(mode))))
        if not self._is_scored:
            gradient += np.asarray(stages.through_prior(*shared, in_prior, **self._settings))
            return Evaluation(float(value), gradient, None)
        if count := self._in_kernel:
            slopes, pulls = stages.along_kernel(
                *shared, in_prior, mode, count=count, **self._settings
            )
            gradient[:count] += np.asarray(slopes)
        around = stages.around_mode(
            *shared, prior, factor.matrix, mode, pulls, in_family=self._in_family
        )
        information = np.zeros((len(point), len(point)))
        information[:size, :size] = _positive(np.asarray(around.of_parameters))
        information[size:, size:] = around.of_steps
        return Evaluation(float(value), gradient, information)

    def _posterior(self, point: np.ndarray) -> tuple[LaplacePosterior, Weights]:
        """It selects and starts afresh, so that a model gives the same again after `load`."""
        by_rank, rows, pattern, slots = self._layout(self.selected(point))
        shared, sites, n = (self._build, rows, point), len(by_rank), len(self._design)
        prior = stages.prior_at(*shared, pattern, **self._settings)
        value, mode, factor, *_ = stages.at_mode(*shared, prior, slots, np.zeros(len(pattern)))
        pulls = np.zeros((self._in_kernel, len(mode)))  # so that it needs no other program
        around = stages.around_mode(
            *shared, prior, factor.matrix, mode, as_jax(pulls), in_family=self._in_family
        )
        mode_per_step, field = unpadded(around.mode_per_step, sites), self.field(point)
        if not np.isfinite(float(value) + mode_per_step.sum()):
            raise ValueError(
                "Newton's method finds no mode of the latent field at these parameters. Hold those "
                "that run away with fixed, raise k, or use a rougher kernel."
            )
        posterior = LaplacePosterior(
            Field(field.kernel, *(a[by_rank] if a.ndim else a for a in field[1:])),
            unpadded(factor.matrix, sites),
            int(np.sum(unpadded(factor.is_repaired, sites))),
            unpadded(mode, sites),
            mode_per_step @ np.linalg.inv(self._block.basis),
            unpadded(_sketch(factor.matrix, width=_SKETCH_WIDTH), sites),
            *unpadded((rows.responses[-1], around.slopes, around.curvatures), n),
        )
        steps = point[self.space.size :, None]
        return posterior, self._block.weights(steps, np.asarray(around.of_steps))


def _positive(matrix: np.ndarray) -> np.ndarray:
    """Far from their optimum, a family's parameters may have a curvature of the wrong sign."""
    if not np.isfinite(matrix).all():
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.abs(values) @ vectors.T


def _process(estimates: Estimates, at_sites: LaplacePosterior) -> LaplaceProcess:
    def with_other_k(k: int, mesh: Mesh | None) -> LaplaceProcess:
        model = dataclasses.replace(estimates.model, k=k)
        return LaplaceMethod.condition(estimates._replace(model=model), mesh)

    return LaplaceProcess(estimates.model, estimates.weights, at_sites, with_other_k)
