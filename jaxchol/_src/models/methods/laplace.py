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
from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family, in_range
from jaxchol._src.families.binary import Bernoulli, Binomial
from jaxchol._src.inference import laplace_passes as stages
from jaxchol._src.inference.laplace import padded_rows
from jaxchol._src.kernels.base import Kernel, checked, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.glm import fit_glm, lacks_logarithm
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
from jaxchol._src.models.methods.laplace_process import LaplacePosterior, LaplaceProcess
from jaxchol._src.models.methods.patterns import Patterns
from jaxchol._src.models.methods.weights import Block, Weights
from jaxchol._src.models.specification.parameters import ParameterSpace, StandardErrors
from jaxchol._src.models.specification.scales import residual_variance
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern

_MOST_WITHOUT_PILOT, _THINNING = 200_000, 8
_SATURATED = 25  # the variance of a link at which most probabilities are near 0 or 1
_HELD = 1e6  # a prior's precision, for steps of the weights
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
        origin, self._lacks_logarithm = self._starting_weights()
        self._block = Block.around(origin[:, None], self._design, self._variance**0.5)
        x = model.data.x
        self._build = as_jax(self.space.builder(x, lambda family: family._density(x.dtype)))
        self._is_normal = type(model.family) is Gaussian
        self._is_exact = model.k >= len(self.sites) - 1
        self._settings = {"is_exact": self._is_exact, "mesh": options.mesh}
        self._mode = np.zeros(len(self.sites))  # the last one found, from which the next starts
        self._in_kernel = self.space.kernel_size * self.is_scored
        self._in_family = (self.space.size - self._in_kernel) * self.is_scored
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
        stages.at_mode.prepare(*shared, prior, slots, np.zeros(n), is_normal=self._is_normal)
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
        process, weights, diagnostics = self._conditioned(optimum.point)
        value = optimum.evaluation.log_likelihood
        estimates = Estimates(process.model, weights, errors, value, optimum.converged)
        return Fit(estimates, process, diagnostics)

    @classmethod
    def condition(cls, estimates: Estimates, mesh: Mesh | None) -> LaplaceProcess:
        method = cls(estimates.model, Options.holding(estimates, mesh))
        return method._conditioned(method.space.origin)[0]

    def _started(self, guess: Guess) -> tuple[Kernel, Family]:
        kernel, family = self.model.kernel, self.model.family
        if self.options.start or not self.options.starts_from_data:
            return kernel, family
        noise = self._variance * guess.noise_share * family._is_additive
        signal = self._variance - noise
        return kernel._started(self.x_by_column, guess.length, signal), family._started(noise)

    def _starting_weights(self) -> tuple[np.ndarray, bool]:
        """And whether the offset lacks its logarithm."""
        data, family = self.model.data, self.space.unpack(self.space.origin)[1]
        in_range(family, data.y, self.model.family_data)
        if self.options.starts_from_data and not self.options.start:
            family = family._started(self._variance)
        if (earlier := self.options.start) and earlier.model.data is data:
            return earlier.weights.mean[:, 0], False
        glm = fit_glm(self.model, family, self._offset)  # other rows may separate otherwise
        return glm.weights, lacks_logarithm(self.model, family, glm)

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
            at_mode = stages.at_mode(
                *shared, prior, layout.slots, padded(start, fill=0), is_normal=self._is_normal
            )
            if np.isfinite(at_mode.log_likelihood):
                self._mode[by_rank] = unpadded(at_mode.mode, len(by_rank))
                break
        return prior, at_mode

    def _evaluate(self, layout: _Layout, point: np.ndarray) -> Evaluation:
        shared, size = (self._build, layout.rows, point), self.space.size
        prior, (value, mode, factor, _, at_fixed_prior, in_prior) = self._at_mode(layout, point)
        gradient, pulls = np.array(at_fixed_prior), as_jax(np.zeros((0, len(mode))))
        if not self.is_scored:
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

    def _conditioned(self, point: np.ndarray) -> tuple[LaplaceProcess, Weights, Diagnostics]:
        """It selects and starts afresh, so that a model gives the same again after `load`."""
        layout, self._mode = self._layout(self.selected(point)), 0 * self._mode
        prior, (value, mode, factor, correction, *_) = self._at_mode(layout, point)
        pulls = as_jax(np.zeros((self._in_kernel, len(mode))))  # so the passes' program serves
        at_mode = prior, factor.matrix, mode, pulls
        around = stages.around_mode(
            self._build, layout.rows, point, *at_mode, in_family=self._in_family
        )
        sites, field = len(self.sites), self.field(point)
        mode_per_step = unpadded(around.mode_per_step, sites)
        if not np.isfinite(float(value) + mode_per_step.sum()):
            raise ValueError(
                "Newton's method finds no mode of the latent field at these parameters. Hold those "
                "that run away with fixed, raise k, or use a rougher kernel."
            )
        posterior = LaplacePosterior(
            Field(field.kernel, *(a[layout.by_rank] if a.ndim else a for a in field[1:])),
            unpadded(factor.matrix, sites),
            unpadded(mode, sites),
            mode_per_step @ np.linalg.inv(self._block.basis),
            unpadded(_sketch(factor.matrix, width=_SKETCH_WIDTH), sites),
            *unpadded(
                (layout.rows.responses[-1], around.slopes, around.curvatures), len(self._design)
            ),
        )
        kernel, family = self.space.unpack(point)
        model = dataclasses.replace(self.model, kernel=kernel, family=family)
        block, steps, information = (
            self._block,
            point[self.space.size :, None],
            np.asarray(around.of_steps),
        )

        # A weight without a finite estimate lies far out, and its huge variance lies further out
        # still. Taken for normal, that variance would bring predictions back, so they hold it.
        unbounded = block.basis[:, :0]
        if not self._is_normal:
            unbounded = block.directions_without(posterior.curvatures * self._variance)
        held = block._replace(prior_precision=_HELD * unbounded @ unbounded.T)
        other_k = functools.partial(_with_other_k, model, block.weights(steps, information))
        variance = np.max(typical_variance(field.kernel, self.sites))
        diagnostics = Diagnostics(
            repaired_pivots=int(np.sum(unpadded(factor.is_repaired, sites))),
            unbounded_weights=block.basis @ unbounded,
            lacks_logarithm=self._lacks_logarithm,
            is_saturated=isinstance(family, Bernoulli | Binomial) and variance > _SATURATED,
            laplace_error=-float(correction) / len(self._design),
        )
        process = LaplaceProcess(model, held.weights(steps, information), posterior, other_k)
        return process, block.weights(steps, information), diagnostics


def _positive(matrix: np.ndarray) -> np.ndarray:
    """Far from their optimum, a family's parameters may have a curvature of the wrong sign."""
    if not np.isfinite(matrix).all():
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.abs(values) @ vectors.T


def _with_other_k(
    model: Specification, weights: Weights, k: int, mesh: Mesh | None
) -> LaplaceProcess:
    estimates = Estimates(dataclasses.replace(model, k=k), weights, {}, np.nan, True)
    return LaplaceMethod.condition(estimates, mesh)
