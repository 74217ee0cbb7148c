"""The Laplace likelihood of a latent field, with the mean's coefficients among the parameters.

The prior's columns spread over the devices. The sweeps do not, so they are a stage of their own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import as_jax, inverse, limited, padded, unpadded
from jaxchol._src.factors import sweeps
from jaxchol._src.factors.incomplete import Incomplete, slots_of
from jaxchol._src.factors.latent import latent_field, precision_of, ranked_rows
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inference.laplace import approximate, padded_rows
from jaxchol._src.inference.mode import Responses, solved
from jaxchol._src.kernels.base import checked, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.parameters import Space
from jaxchol._src.models.problem import Objective, Problem, Report
from jaxchol._src.patterns.pattern import Pattern

_SKETCH_WIDTH = 64  # its error is then below that of the incomplete factor


class Linear(NamedTuple):
    """The mean is `held + design @ (start + basis @ steps)`. A step is one typical unit."""

    held: np.ndarray  # () or (N,): the offset and any fixed mean
    design: np.ndarray  # (N, p)
    start: np.ndarray  # (p,)
    basis: np.ndarray  # (p, p)


class Smoothed(NamedTuple):
    """The posterior at the S distinct sites, which stand from coarse to fine."""

    log_likelihood: float
    repaired: int
    field: Field  # with the nugget for noise
    precision: Precision  # given the coefficients
    mode: np.ndarray  # (S,)
    follows: np.ndarray  # (S, p): how far the mode falls as each coefficient rises
    covariance: np.ndarray  # (p, p), of the coefficients
    sketch: np.ndarray  # (S, width), of the field's covariance
    sites: np.ndarray  # (N,): each row's site
    slopes: np.ndarray  # (N,), of each row's log-density at the mode
    curvatures: np.ndarray  # (N,)


class _Rows(NamedTuple):
    x: Array  # (S, D), by rank
    responses: tuple  # the arrays of `Responses`, at no steps
    moves: Array  # (N, p): of the mean, for each step


class Evaluation(NamedTuple):
    value: Array
    gradient: np.ndarray


class Latent(Problem):
    is_swept = True

    def __init__(
        self,
        space: Space,
        data: Observations,
        linear: Linear,
        k: int,
        mesh: Mesh | None,
        report: Report | None = None,
    ) -> None:
        super().__init__(space, data, mesh, report)
        self.linear, self._build = linear, as_jax(space.builder(data.x))
        self._options = {"is_exact": k >= len(self.sites) - 1}
        self._site_of = np.searchsorted(self._distinct, self._first)
        self._mode = np.zeros(len(self.sites))  # the last one found, from which the next starts
        self._last: Objective | None = None

    def _rows(self, by_rank: np.ndarray) -> _Rows:
        held, design, start, basis = self.linear
        known = self.data.known_to(self.space.unpack(self.space.origin)[1].family)
        sites = inverse(by_rank)[self._site_of]
        responses = padded_rows(self.data.y, known, held + design @ start, sites)
        return as_jax(_Rows(padded(self.sites[by_rank]), responses, padded(design @ basis)))

    def prepare(self, k: int) -> None:
        data = self._rows(np.arange(len(self.sites), dtype=np.int32))
        x, shared = data.x, (self._build, data, self.space.origin)
        width = max(limited(k, len(self.sites) - 1), 1)
        rows = as_jax(np.zeros((len(x), width), np.int32))
        prior = Precision(rows, *as_jax((np.zeros(rows.shape), np.zeros(len(x)))))
        slots = as_jax(np.zeros((len(x), width * (width + 1) // 2), np.min_scalar_type(width + 1)))
        _sweeps.prepare(*shared, prior, slots, np.zeros(len(x)))
        _through_prior.prepare(*shared, prior, mesh=self.mesh, **self._options)

    def field(self, vector: np.ndarray) -> Field:
        kernel = checked(self.space.unpack(vector)[0], self.sites)
        return latent_field(
            kernel, self.sites, typical_variance(kernel, self.sites), **self._options
        )

    def objective(self, pattern: Pattern, runs: int | None = None) -> Objective:
        if self._last is None or self._last.pattern is not pattern:
            evaluate = functools.partial(self._evaluate, *self._laid_out(pattern))
            self._last = Objective(pattern, evaluate, self.report)
        return self._last

    def _laid_out(self, pattern: Pattern) -> tuple[np.ndarray, _Rows, Array, Array]:
        by_rank, rows = np.asarray(pattern.order)[::-1], padded(ranked_rows(pattern), fill=-1)
        return by_rank, self._rows(by_rank), as_jax(rows), _slots(rows, mesh=self.mesh)

    def _evaluate(
        self, by_rank: np.ndarray, data: _Rows, rows: Array, slots: Array, vector: np.ndarray
    ) -> Evaluation:
        shared, options = (self._build, data, vector), self._options | {"mesh": self.mesh}
        prior = _prior(*shared, rows, **options)
        for start in self._mode[by_rank], np.zeros(len(by_rank)):
            value, mode, _, gradient, slopes = _sweeps(*shared, prior, slots, padded(start, fill=0))
            if np.isfinite(value):
                self._mode[by_rank] = unpadded(mode, len(by_rank))
                break
        return Evaluation(value, np.add(gradient, _through_prior(*shared, slopes, **options)))

    def smoothed(self, pattern: Pattern, vector: np.ndarray) -> Smoothed:
        """It starts afresh, so that a model gives the same again after `load`."""
        by_rank, data, rows, slots = self._laid_out(pattern)
        shared, s, n = (self._build, data, vector), len(by_rank), len(self.data.y)
        prior = _prior(*shared, rows, mesh=self.mesh, **self._options)
        value, mode, factor, *_ = _sweeps(*shared, prior, slots, np.zeros(len(rows)))
        follows, information, sketch, slopes, curvatures = _around(*shared, prior, factor, mode)
        basis, field = self.linear.basis, self.field(vector)
        return Smoothed(
            float(value),
            int(np.sum(unpadded(factor.is_repaired, s))),
            Field(field.kernel, *(a[by_rank] if a.ndim else a for a in field[1:])),
            unpadded(factor.matrix, s),
            unpadded(mode, s),
            unpadded(follows, s) @ np.linalg.inv(basis),
            basis @ _inverse(np.asarray(information)) @ basis.T,
            unpadded(sketch, s),
            *unpadded((data.responses[-1], slopes, curvatures), n),
        )


def _inverse(information: np.ndarray) -> np.ndarray:
    """Positive definite, also where separation has left a direction with no information."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return vectors / np.maximum(values, 1e-12 * values.max(initial=1e-100)) @ vectors.T


def _responses(build: Callable, data: _Rows, vector: Array) -> Responses:
    (density, steps), (y, known, mean, sites) = build(vector)[1], data.responses
    return Responses(density, y, known, mean + data.moves @ steps, sites)


_slots = compiled("mesh")(slots_of)


@compiled("is_exact", "mesh")
def _prior(
    build: Callable, data: _Rows, vector: Array, rows: Array, is_exact: bool, mesh: Devices
) -> Precision:
    kernel, _, variance = build(vector)
    return precision_of(latent_field(kernel, data.x, variance, is_exact), rows, mesh)


@compiled()
def _sweeps(
    build: Callable, data: _Rows, vector: Array, prior: Precision, slots: Array, start: Array
) -> tuple[Array, Array, Incomplete, Array, Precision]:
    """The value, mode and factor; the gradient with the prior held; and that in the prior."""

    def value(vector: Array, entries: tuple) -> tuple[Array, tuple]:
        responses = _responses(build, data, vector)
        found = approximate(Precision(prior.rows, *entries), slots, responses, start)
        return found[0], found

    (gradient, slopes), found = jax.grad(value, (0, 1), has_aux=True)(vector, prior[1:])
    return found[0], found[1], found[2], gradient, Precision(prior.rows, *slopes)


@compiled("is_exact", "mesh")
def _through_prior(
    build: Callable, data: _Rows, vector: Array, slopes: Precision, is_exact: bool, mesh: Devices
) -> Array:
    def entries(vector: Array) -> tuple:
        return _prior(build, data, vector, slopes.rows, is_exact=is_exact, mesh=mesh)[1:]

    return jax.vjp(entries, vector)[1](slopes[1:])[0]


@compiled()
def _around(
    build: Callable, data: _Rows, vector: Array, prior: Precision, factor: Incomplete, mode: Array
) -> tuple[Array, ...]:
    """What the Gaussian approximation at the mode says of the coefficients, and of the field."""
    responses = _responses(build, data, vector)
    slopes = responses.of_rows(jax.grad(responses.density.log, 1), mode)
    curvatures = responses.of_rows(responses.density.curvature, mode)
    by_site = functools.partial(
        jax.ops.segment_sum, segment_ids=responses.sites, num_segments=len(mode)
    )

    def follow(move: Array) -> tuple[Array, Array]:
        # What is left to the rows and to the prior: a sum of squares, so nothing cancels.
        field = solved(prior, by_site(curvatures), factor.matrix, by_site(curvatures * move))
        of_rows = jnp.sqrt(curvatures) * (move - field[responses.sites])
        return field, jnp.append(of_rows, jnp.sqrt(prior.pivots) * sweeps.residuals(prior, field))

    follows, left = jax.lax.map(follow, data.moves.T)
    return follows.T, left @ left.T, sweeps.sketch(factor.matrix, _SKETCH_WIDTH), slopes, curvatures
