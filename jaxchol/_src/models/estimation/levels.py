"""The fast path with groups of few levels: its pass reads the values less the levels' effects.

Those are at their best, so the slopes hold them fixed. All that the levels add is then a function
of their Gram matrix H, as in `Levels`. Differences give its relative slopes, Y = dH inv(H).

The information is the pass's, less what it has from the levels' estimates as if their covariance
were inv(H), plus what those tell under inv(H) + I. That neglects a share of about q / N.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxchol._src.backend.cores import one_blas_thread
from jaxchol._src.backend.padding import padded
from jaxchol._src.conditioning.layout import Layout, blank_pattern, terms_of
from jaxchol._src.conditioning.moments import Terms
from jaxchol._src.conditioning.posterior import effects_given
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.scoring import Sums
from jaxchol._src.kernels.base import checked
from jaxchol._src.models.estimation.normal import OnePassLikelihood
from jaxchol._src.models.estimation.results import Evaluation, Objective, positive
from jaxchol._src.patterns.pattern import Pattern

_STEP = 1e-4  # of a difference
_MOST_SHIFT = 0.2  # of the optimum, in standard errors, for which Y is kept from an earlier point
_RIDGE = 1e-8  # of the largest entry of H, which is singular if there are two factors


class _Slopes(NamedTuple):
    """Y, as it was last taken."""

    layout: Layout
    point: np.ndarray  # (P,)
    values: np.ndarray  # (P + 1, q, q), for effects in their own units
    shifts: np.ndarray  # (P + 1, P): how far keeping Y moves the optimum, for a move of the point


class FewLevelsLikelihood(OnePassLikelihood):
    """A sample of the columns, which only finds a start, holds the effects at the origin's."""

    _held: np.ndarray | None = None
    _slopes: _Slopes | None = None

    def prepare(self) -> None:
        super().prepare()
        pattern = blank_pattern(len(self.sites.points), self.model.approximation.k)
        stage = self._stage(self.sites.layout(pattern), self.space.origin)
        effects_given.prepare(*stage.args, **stage.keywords)

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        assert pattern is not None
        (terms, share), layout = terms_of(pattern, columns), self.sites.layout(pattern)
        if share < 1 and self._held is None:
            self._held = self._given(layout, self.space.origin)[0]
        evaluate = functools.partial(self._with_levels, terms, layout if share == 1 else None)
        return Objective(evaluate, functools.partial(self._rescaled, evaluate), pattern, share)

    def _stage(self, layout: Layout, point: np.ndarray) -> functools.partial:
        model, mesh = self._at(point), self.options.mesh
        prior = Prior.of(checked(model.covariance, self.model.points[:1]), layout, mesh)
        noise = padded(np.broadcast_to(model.gaussian_noise(), len(model.data.x)))
        settings = {"is_exact": True, "mesh": mesh}
        return functools.partial(effects_given, prior, noise, self._rows.values, **settings)

    def _given(self, layout: Layout, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects (q, p + r) given each column of the values, in their units; and H."""
        (means, _, gram), q = self._stage(layout, point)(), sum(self.model.data.grouping.sizes)
        return self._spreads(point) * np.asarray(means)[:q], np.asarray(gram)[:q, :q]

    def _spreads(self, point: np.ndarray) -> np.ndarray:
        return self.model.at(*self.space.unpack(point)).level_spreads

    @one_blas_thread()
    def _with_levels(self, terms: Terms, layout: Layout | None, point: np.ndarray) -> Evaluation:
        effects, gram = (self._held, None) if layout is None else self._given(layout, point)
        if effects is None or not np.isfinite(effects).all():
            return Evaluation(np.nan, point * np.nan, None)
        sums, spreads = self._less_effects(effects, terms, point), self._spreads(point)
        stretches = self._stretches(point)
        if layout is None or gram is None:  # as if the effects were known
            added = 2 * np.log(spreads).sum(), stretches.sum(axis=1), stretches @ stretches.T / 2
        else:
            slopes = self._slopes_near(layout, point, gram, sums, stretches)
            added = _of_levels(gram, stretches, slopes.values * spreads / spreads.T)
        u, (logdet, logdet_slopes, information) = effects / spreads, added
        own = Sums(u.T @ u, logdet, -u.T @ (stretches[:, :, None] * u), logdet_slopes, information)
        sums = jax.tree.map(np.add, sums, own)
        return self._scored(sums._replace(information=positive(sums.information)))

    def _less_effects(self, effects: np.ndarray, terms: Terms, point: np.ndarray) -> Sums:
        stage, problem, settings = self._pass(True, None)
        values, groups = np.array(self._rows.values), np.asarray(self.model.data.groups).T
        values[: groups.shape[1]] -= sum(effects.take(levels, axis=0) for levels in groups)
        problem = dataclasses.replace(problem, rows=self._rows._replace(values=values))
        return jax.device_get(stage(problem, terms, point, **settings))

    def _stretches(self, point: np.ndarray) -> np.ndarray:
        """The slopes (P + 1, q) of the levels' log-variances. The last are in the noise's floor."""
        moved = [self._spreads(at) for at in point + _STEP * np.eye(len(point) + 1, len(point))]
        return np.log(moved / self._spreads(point))[:, :, 0] * 2 / _STEP

    def _slopes_near(
        self, layout: Layout, point: np.ndarray, gram: np.ndarray, sums: Sums, stretches: np.ndarray
    ) -> _Slopes:
        """They cost a solve for each parameter, so the last ones serve while they do no harm."""
        last = self._slopes if self._slopes and self._slopes.layout is layout else None
        if last and np.linalg.norm(last.shifts @ (point - last.point)) <= _MOST_SHIFT:
            return last
        spreads, unit = self._spreads(point), np.eye(len(point) + 1)
        slopes = np.zeros((len(unit), *gram.shape))
        for i in np.flatnonzero(~stretches[:-1].any(axis=1)):
            slopes[i] = (self._given(layout, point + _STEP * unit[i, :-1])[1] - gram) / _STEP
        slopes @= np.linalg.inv(gram + _RIDGE * gram.max() * np.eye(len(gram)))
        root = np.linalg.cholesky(positive(np.asarray(sums.information)) + unit)
        shifts = np.linalg.solve(root, _information(slopes)[:, :-1])
        self._slopes = _Slopes(layout, point, slopes * spreads.T / spreads, shifts)
        return self._slopes


def _of_levels(gram: np.ndarray, stretches: np.ndarray, alone: np.ndarray) -> tuple:
    """log det(I + H), its slopes, and what is added to the information. `alone` is Y."""
    unit = np.eye(len(gram))
    covariance = np.linalg.inv(unit + gram)
    slopes = np.tensordot(alone, unit - covariance) + stretches @ (1 - np.diag(covariance))
    beside = (unit - covariance) * stretches[:, None] - covariance @ alone
    return np.linalg.slogdet(unit + gram)[1], slopes, _information(beside) - _information(alone)


def _information(slopes: np.ndarray) -> np.ndarray:
    """Of a normal vector, from the relative slopes (P, q, q) of its covariance."""
    return np.tensordot(slopes, slopes, ((1, 2), (2, 1))) / 2
