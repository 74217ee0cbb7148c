"""The profile likelihood of Gaussian data, from a factor of the kernel plus the noise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxchol._src.backend import hosts
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import as_jax, limited, padded
from jaxchol._src.geometry.repeats import pooled
from jaxchol._src.inference.likelihood import Profile, all_terms, profile
from jaxchol._src.inference.moments import Terms
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import checked, of_rows
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.design import Design
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.parameters import LEAST_NOISE, Space, noise_floor
from jaxchol._src.models.problem import Objective, Problem, Report
from jaxchol._src.patterns.pattern import Pattern, lone_block

_RUN = 128  # columns that are sampled together: a whole number of chunks
SAMPLE, GLANCE = 48, 12  # runs: enough to estimate parameters, and to compare scales
LARGE = 3 * _RUN * SAMPLE  # from this many sites, a sample of the columns pays


class _Rows(NamedTuple):
    sites: ArrayLike  # (S, D): the distinct points
    known_noise: ArrayLike
    y: ArrayLike  # (N, r)
    design: ArrayLike  # (N, p)
    outputs: tuple[ArrayLike, ArrayLike] | None  # each row's, and its place among those with data
    # Where sites repeat: each row's first row at its site, and those first rows.
    repeats: tuple[ArrayLike, ArrayLike] | None


class Evaluation(NamedTuple):
    profile: Profile
    gradient: np.ndarray
    floor: Any  # the least noise: () or (outputs,)
    floor_slope: float  # of the log-likelihood, in the logarithm of that

    @property
    def value(self) -> Array:
        return self.profile.value


class Direct(Problem):
    """It compiles once for all patterns of one size."""

    def __init__(
        self,
        space: Space,
        data: Observations,
        design: Design,
        reml: bool,
        mesh: Mesh | None,
        report: Report | None = None,
    ) -> None:
        super().__init__(space, data, mesh, report)
        self._outputs: tuple[np.ndarray, np.ndarray] | None = None
        if design.outputs:
            numbers = data.x[:, -1].astype(np.int32)
            self._outputs = numbers, np.unique(numbers, return_inverse=True)[1]
        rows = _Rows(self.sites, data.known_noise, *data.regression(design), self._outputs, None)
        if len(self.sites) == len(data.x):
            rows = padded(rows)
        else:
            rows = rows._replace(repeats=(self._first, self._distinct))
        options = {"adds_floor": "noise" in space.free, "reml": reml, "mesh": mesh}
        self.run = functools.partial(
            _evaluate, *as_jax((space.builder(data.x), rows)), len(data.x), **options
        )

    def prepare(self, k: int) -> None:
        if hosts.hosts_of(self.mesh):  # there a pattern has another shape
            return
        n = len(self.sites)
        places: ArrayLike = np.zeros(n, np.int32)
        blank = Pattern(
            places, places, (lone_block(np.zeros((n, limited(k, n - 1) + 1), np.int32)),)
        )
        (terms,) = all_terms(blank, np.dtype(float))
        _evaluate.prepare(*self.run.args, as_jax(terms), self.space.origin, **self.run.keywords)

    def field(self, vector: np.ndarray) -> Field:
        """The sites, each with the noise of its rows' mean."""
        kernel, estimate = self.space.unpack(vector)
        kernel = checked(kernel, self.sites)
        estimate = estimate[self._outputs[1]] if self._outputs else estimate
        floor = of_rows(noise_floor(kernel, self.data.x), self.data.x)
        noise = np.maximum(estimate + self.data.known_noise, floor)
        if len(self.sites) < len(self._first):
            precisions = np.bincount(self._first, np.broadcast_to(1 / noise, len(self._first)))
            noise = 1 / precisions[self._distinct]
        return Field(kernel, self.sites, np.asarray(noise))

    def objective(self, pattern: Pattern, runs: int | None = None) -> Objective:
        n = len(pattern.order)
        (terms,) = all_terms(pattern, np.dtype(float))
        share = 1.0
        if runs and n >= 3 * _RUN * runs:
            share = _RUN * runs / n
            weights = _sample_weights(n, len(terms.rows), runs)
            terms = terms._replace(weights=terms.weights * weights)
        return Objective(pattern, functools.partial(self.run, as_jax(terms)), self.report, share)


def _sample_weights(n: int, length: int, runs: int) -> np.ndarray:
    """One run from each stratum. Coarse columns come first and say most, so theirs are small."""
    edges = np.unique((n // _RUN * np.linspace(0, 1, runs + 1) ** 2).round().astype(int))
    weights = np.zeros(length // _RUN + 1)
    weights[(edges[:-1] + edges[1:]) // 2] = np.diff(edges)
    return np.repeat(weights, _RUN)[:length]


@compiled("adds_floor", "reml", "mesh")
def _evaluate(
    build: Callable,
    rows: _Rows,
    n: int,
    terms: Terms,
    vector: Array,
    adds_floor: bool,
    reml: bool,
    mesh: Devices,
) -> Evaluation:
    def value(vector: Array, lift: Array) -> tuple[Array, tuple[Profile, Array]]:
        kernel, noise, variance = build(vector)
        least = floor = LEAST_NOISE * variance
        if rows.outputs is not None:
            floor, noise = floor[rows.outputs[0]], noise[rows.outputs[1]]
        noise += rows.known_noise
        noise = noise + lift * floor if adds_floor else jnp.maximum(noise, lift * floor)
        p, stacked, logdet = rows.design.shape[1], jnp.hstack([rows.design, rows.y]), jnp.zeros(())
        if rows.repeats is not None:
            stacked, noise, logdet = _by_site(stacked, noise, *rows.repeats)
        field, design = Field(kernel, rows.sites, noise), stacked[:, :p] if p else None
        found = profile(field, stacked[:, p:], design, (terms,), n, reml=reml, mesh=mesh)
        total = found.value - rows.y.shape[1] * logdet / 2
        return total, (found._replace(value=total), least)

    (gradient, floor_slope), (found, floor) = jax.grad(value, (0, 1), has_aux=True)(vector, 1.0)
    return Evaluation(found, gradient, floor, floor_slope)


def _by_site(values: Array, noise: Array, first: Array, distinct: Array) -> tuple[Array, ...]:
    """Split the rows exactly into the sites' means and deviations, which are pure noise.

    Returns the means followed by the deviations at unit variance, the means' noise, and what the
    split takes from the log-determinant.
    """
    sites, noise = pooled(first, values, noise), jnp.broadcast_to(noise, first.shape)
    deviations = (values - sites.values) * lax.rsqrt(noise)[:, None]
    logdet = jnp.log(noise).sum() - jnp.log(sites.noise[distinct]).sum()
    return jnp.vstack([sites.values[distinct], deviations]), sites.noise[distinct], logdet
