"""Run the stages of the Laplace likelihood for one data set, on any pattern and at any point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import as_jax, inverse, limited, pad_rows, padded, unpadded
from jaxchol._src.factors.incomplete import slots_of
from jaxchol._src.factors.latent import ranked_rows
from jaxchol._src.factors.levels import Indicators
from jaxchol._src.factors.sweeps import Precision, sketch
from jaxchol._src.inference.laplace import padded_rows
from jaxchol._src.inference.mode import Prior
from jaxchol._src.inference.passes import laplace_stages as stages
from jaxchol._src.patterns.pattern import Pattern

_SKETCH_WIDTH = 64  # its error is then below that of the incomplete factor

_slots, _sketch = compiled("mesh")(slots_of), compiled("width")(sketch)


class LatentData(NamedTuple):
    sites: np.ndarray  # (S, D): the distinct points
    site_of_row: np.ndarray  # (N,)
    y: np.ndarray  # (N,)
    family_data: np.ndarray  # () or (N,)
    mean: np.ndarray  # (N,), on the link scale, before any step of the weights
    columns: np.ndarray  # (N, p): what each step adds to that
    is_normal: bool  # whether the family is
    is_exact: bool  # whether the patterns drop nothing
    groups: np.ndarray | None  # (N, g): the rows' levels
    factors: np.ndarray  # (q,): of each level


class LaplacePosterior(NamedTuple):
    """Of the field at the S sites, which stand from coarse to fine."""

    by_rank: np.ndarray  # (S,): those sites
    precision: Precision  # given the weights
    mode: np.ndarray  # (S,)
    sketch: np.ndarray  # (S, width): nearly a root of the covariance
    ranks: np.ndarray  # (N,): of each row's site
    slopes: np.ndarray  # (N,), of each row's log-density at the mode
    curvatures: np.ndarray  # (N,)
    of_steps: stages.Absorbed  # of the weights
    correction: float  # the sites' part of the log-likelihood
    repaired_pivots: int
    visibility: np.ndarray  # (S,): the share of each column's variance that the data explain
    shared: "SharedPosterior | None"
    levels: "LevelsPosterior | None"
    absorbed: Callable[[np.ndarray], stages.Absorbed]  # by the field, of any columns (N, p)


class LevelsPosterior(NamedTuple):
    """Of the effects of the groups' q levels, given the weights."""

    mode: np.ndarray  # (q,)
    mode_per_step: np.ndarray  # (q, p)
    covariance: np.ndarray  # (q, q), roughly


class SharedPosterior(NamedTuple):
    """Given the shared points' weights, the field is what `precision` and `sketch` describe."""

    pivots: np.ndarray  # (m,): their ranks
    part: stages.SharedPart
    weights: np.ndarray  # (m,): in `mode`


class _Layout(NamedTuple):
    """The data in a pattern's order."""

    by_rank: np.ndarray
    rows: stages.Rows
    pattern: Array  # (S, k): the `rows` of a `Precision`
    slots: Array


class LaplacePasses:
    """Each search for the mode starts from the last one found."""

    def __init__(
        self, build: Callable, data: LatentData, scored: tuple[int, int] | None, mesh: Mesh | None
    ) -> None:
        """`scored` counts the kernel's and the family's parameters, if they need information."""
        self._build, self._data, self._mesh = as_jax(build), data, mesh
        self._is_scored, (self._in_kernel, self._in_family) = scored is not None, scored or (0, 0)
        self._of_prior = {"is_exact": data.is_exact, "mesh": mesh}
        self._mode, self._effects = np.zeros(len(data.sites)), np.zeros(len(data.factors))
        self._last: tuple[Pattern, _Layout] | None = None

    def prepare(self, k: int, point: np.ndarray) -> None:
        """Start compiling for patterns of k points a column."""
        rows = self._rows(np.arange(len(self._mode), dtype=np.int32), None)
        n, k = len(rows.sites), max(limited(k, len(self._mode) - 1), 1)
        prior = Precision(*as_jax((np.zeros((n, k), np.int32), np.zeros((n, k)), np.zeros(n))))
        slots = as_jax(np.zeros((n, k * (k + 1) // 2), np.min_scalar_type(k + 1)))
        data = self._build, rows, point
        stages.at_mode.prepare(*data, prior, slots, np.zeros(n), is_normal=self._data.is_normal)
        if count := self._in_kernel:
            state = prior.rows, list(prior[1:]), as_jax(np.zeros(n))
            stages.along_kernel.prepare(*data, *state, count=count, **self._of_prior)

    def log_likelihood(self, pattern: Pattern, point: np.ndarray) -> float:
        return float(self._at_mode(self._layout(pattern), point)[1].log_likelihood)

    def derivatives(
        self, pattern: Pattern, point: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray | None]:
        """The log-likelihood, its gradient and any information."""
        layout = self._layout(pattern)
        prior, at_mode = self._at_mode(layout, point)
        value, gradient = float(at_mode.log_likelihood), np.array(at_mode.gradient)
        shared, pulls = (
            (self._build, layout.rows, point, layout.pattern, at_mode.prior_gradient),
            None,
        )
        if not self._is_scored:
            return (
                value,
                gradient + np.asarray(stages.through_prior(*shared, **self._of_prior)),
                None,
            )
        if count := self._in_kernel:
            slopes, pulls = stages.along_kernel(
                *shared, at_mode.mode, count=count, **self._of_prior
            )
            gradient[:count] += np.asarray(slopes)
        around, size = self._around(layout, point, prior, at_mode, pulls), count + self._in_family
        information = np.zeros((len(point), len(point)))
        information[:size, :size] = _positive(np.asarray(around.of_parameters))
        information[size:, size:] = around.of_steps.information
        return value, gradient, information

    def posterior(self, pattern: Pattern, point: np.ndarray) -> LaplacePosterior:
        """It starts afresh, so that it does not depend on the passes before it."""
        layout, self._mode, self._effects = self._layout(pattern), 0 * self._mode, 0 * self._effects
        prior, at_mode = self._at_mode(layout, point)
        around, (factor, is_repaired) = self._around(layout, point, prior, at_mode), at_mode.factor
        of_steps = jax.device_get(around.of_steps)
        per_step = of_steps.mode_per_step
        if not np.isfinite(float(at_mode.log_likelihood) + per_step.sum()):
            raise ValueError(
                "Newton's method finds no mode of the latent field at these parameters. Hold those "
                "that run away with fixed, raise k, or use a rougher kernel."
            )
        of_sites = factor, at_mode.mode, _sketch(factor, width=_SKETCH_WIDTH)
        of_rows = layout.rows.responses[-1], around.slopes, around.curvatures
        n, shared = len(self._mode), None
        if part := jax.device_get(at_mode.shared):
            part = part._replace(absorbed=part.absorbed[:n], added=part.added[:n])
            pivots, weights = jax.device_get((layout.rows.pivots, around.shared_weights))
            shared = SharedPosterior(pivots, part, weights)

        def absorbed(columns: np.ndarray) -> stages.Absorbed:
            added, rows = at_mode.shared and at_mode.shared.added, (of_rows[0], around.curvatures)
            result = jax.device_get(
                stages.absorbed_by_field(prior, factor, added, *rows, padded(columns))
            )
            return result._replace(mode_per_step=result.mode_per_step[:n])

        levels, q = None, len(self._effects)
        if at_mode.of_effects is not None:
            covariance, of_levels = np.asarray(at_mode.of_effects), per_step[len(factor.pivots) :]
            levels = LevelsPosterior(self._effects, of_levels[:q], covariance[:q, :q])
        return LaplacePosterior._make(
            [
                layout.by_rank,
                *unpadded(of_sites, len(self._mode)),
                *unpadded(of_rows, len(self._data.y)),
                of_steps._replace(mode_per_step=per_step[:n]),
                float(at_mode.correction),
                int(np.sum(unpadded(is_repaired, n))),
                (1 - np.divide(prior.sparse.pivots, factor.pivots))[:n].clip(0, 1),
                shared,
                levels,
                absorbed,
            ]
        )

    def _rows(self, by_rank: np.ndarray, pivots: Array | None) -> stages.Rows:
        sites, site_of_row, y, family_data, mean, columns, *_ = self._data
        of_rows, (*_, groups, factors) = inverse(by_rank)[site_of_row], self._data
        responses = padded_rows(y, family_data, mean, of_rows)
        indicators = None if groups is None else Indicators.of(groups, of_rows, factors)
        ranks = (
            None
            if pivots is None
            else np.append(inverse(by_rank), np.int32(-1))[np.asarray(pivots)]
        )
        return as_jax(
            stages.Rows(padded(sites[by_rank]), responses, padded(columns), ranks, indicators)
        )

    def _layout(self, pattern: Pattern) -> _Layout:
        if self._last is None or self._last[0] is not pattern:
            by_rank, ranks = np.asarray(pattern.order)[::-1], padded(ranked_rows(pattern), fill=-1)
            slots = _slots(ranks, mesh=self._mesh)
            self._last = (
                pattern,
                _Layout(by_rank, self._rows(by_rank, pattern._shared), as_jax(ranks), slots),
            )
        return self._last[1]

    def _at_mode(self, layout: _Layout, point: np.ndarray) -> tuple[Prior, stages.AtMode]:
        shared, by_rank = (self._build, layout.rows, point), layout.by_rank
        prior = stages.prior_at(*shared, layout.pattern, **self._of_prior)
        last, size = padded(self._mode[by_rank], fill=0), len(layout.pattern)
        if indicators := layout.rows.indicators:
            last = np.append(last, pad_rows(self._effects, len(indicators.factors), 0))
        for start in last, np.zeros_like(last):
            search = prior, layout.slots, start
            at_mode = stages.at_mode(*shared, *search, is_normal=self._data.is_normal)
            if np.isfinite(at_mode.log_likelihood):
                self._mode[by_rank] = unpadded(at_mode.mode, len(by_rank))
                self._effects = np.asarray(at_mode.mode)[size : size + len(self._effects)]
                break
        return prior, at_mode

    def _around(
        self,
        layout: _Layout,
        point: np.ndarray,
        prior: Prior,
        at_mode: stages.AtMode,
        pulls: Array | None = None,
    ) -> stages.AroundMode:
        if pulls is None:  # zeros, so that one program serves
            pulls = as_jax(np.zeros((self._in_kernel, len(at_mode.mode))))
        added = at_mode.shared.added if at_mode.shared else None
        state = prior, at_mode.factor.matrix, added, at_mode.mode, pulls
        return stages.around_mode(
            self._build,
            layout.rows,
            point,
            *state,
            in_family=self._in_family,
            is_normal=self._data.is_normal,
        )


def _positive(matrix: np.ndarray) -> np.ndarray:
    """Far from their optimum, a family's parameters may have a curvature of the wrong sign."""
    if not np.isfinite(matrix).all():
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.abs(values) @ vectors.T
