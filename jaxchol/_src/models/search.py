"""Maximise the likelihood while its pattern follows the parameters."""

from typing import Generic, TypeVar

import numpy as np

from jaxchol._src.factors.entries import columns_of
from jaxchol._src.geometry.earlier import order_by_place
from jaxchol._src.kernels.field import Field, geometry, kinds_of
from jaxchol._src.models import starts
from jaxchol._src.models.direct import GLANCE, SAMPLE
from jaxchol._src.models.optimise import Minimum, curvature, minimise
from jaxchol._src.models.problem import Objective, Problem
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.pool import Pool
from jaxchol._src.patterns.thin import column_candidates, prepare_selection, select_in

_ROUGH_TOLERANCE = 1e-2  # of log-likelihood
_TOLERANCE_PER_ROW = 5e-8  # a tenth of a standard error at 100,000 rows
_SIMPLEST = 3  # parameters: a length, a variance and the noise
_SAME_OPTIMUM, _NEAR, _NEAR_PER_ROW = 0.5, 20.0, 0.02  # differences in log-likelihood
_MOST_SELECTIONS = 5
_MOVED = 0.5  # a parameter that moves by more, in logs, calls for a new selection
_MOST_PARAMETERS_FOR_HESSIAN = 40

Kind = TypeVar("Kind", bound=Problem)


class Patterns(Generic[Kind]):
    """Patterns for a problem's sites. The candidates are kept while the geometry stays."""

    def __init__(self, problem: Kind, k: int) -> None:
        self.problem, self.k = problem, k
        self._places = np.zeros(0)

    def _pool_for(self, field: Field) -> Pool:
        # Rounded, so that ties break alike in any units and at any offset.
        places = np.asarray(geometry(field.kernel, field.x))
        places = places - places.min(axis=0)
        places = np.round(places * (2**26 / (places.max() or 1.0)))
        if not np.array_equal(places, self._places):
            kinds, self._places = kinds_of(field.kernel, field.x), places
            count = column_candidates(None, self.k, places, kinds)
            order = order_by_place(places, kinds) if self.problem.is_swept else None
            settings = count, 1, order, kinds, self.problem.mesh
            self._pool = pool = Pool(places, *settings, exact=False, is_reused=True)
            prepare_selection(pool, field, self.k, True)
        return self._pool

    def nearest(self, point: np.ndarray) -> tuple[Pattern, float]:
        """Nearest neighbours, and the distance of close ones as a fraction of the spread."""
        field = self.problem.field(point)
        pool, places = self._pool_for(field), self._places
        gaps, spread = pool.gaps(), np.linalg.norm(places.std(axis=0))
        finest = np.quantile(gaps[gaps > 0], 0.25) / spread if gaps.any() else 1.0
        if kinds_of(field.kernel, field.x):  # distance cannot choose among outputs
            return self.selected(point), finest
        return pool.pattern(lambda table: np.delete(table, np.s_[self.k : -1], 1), self.k), finest

    def selected(self, point: np.ndarray) -> Pattern:
        field = self.problem.field(point)
        return select_in(self._pool_for(field), field, self.k, True)


def maximise(patterns: Patterns, guess: starts.Guess | None) -> tuple[Minimum, Objective]:
    """The best vector, and the objective on the pattern that it was found with."""
    problem, space = patterns.problem, patterns.problem.space
    problem.prepare(patterns.k)
    nearest, finest = patterns.nearest(space.origin)
    loss = problem.objective(nearest, SAMPLE)
    check_finite(problem, loss, space.origin)
    if len(problem.sites) == 1:
        return Minimum(space.origin, False), loss
    found = [space.origin]
    if guess:
        ladder = starts.across_scales(
            problem.objective(nearest, GLANCE), guess, finest, problem.size
        )
        # With several lengths, the ladder is only one line among the possible starts.
        found = ladder + found if len(space.origin) > _SIMPLEST or not ladder else ladder
    rough = [_rough(loss, start) for start in found]
    # Nearest neighbours see little of long ranges, so selected patterns judge between optima.
    rivals = [
        (problem.objective(patterns.selected(point)), point)
        for point in map(space.inside, _rivals(loss, rough, len(problem.sites)))
    ]
    loss, point = min(rivals, key=lambda rival: np.nan_to_num(rival[0](rival[1])[0], nan=np.inf))
    return _followed(patterns, loss, point)


def maximise_near(patterns: Patterns, point: np.ndarray) -> tuple[Minimum, Objective]:
    """As `maximise`, from a point that needs no rough fit."""
    patterns.problem.prepare(patterns.k)
    return _followed(patterns, patterns.problem.objective(patterns.selected(point)), point)


def _followed(patterns: Patterns, loss: Objective, point: np.ndarray) -> tuple[Minimum, Objective]:
    problem, space = patterns.problem, patterns.problem.space
    best = _refined(problem, loss, point)
    for _ in range(_MOST_SELECTIONS - 1):
        minimum, loss, has_moved = best
        point = starts.off_plateaus(loss, space, minimum.point)
        if not has_moved and np.array_equal(point, space.inside(minimum.point)):
            break
        again = _refined(problem, problem.objective(patterns.selected(point)), point)
        if not again[1](again[0].point)[0] < loss(minimum.point)[0]:
            break
        best = again
    return best[:2]


def _rough(loss: Objective, start: np.ndarray) -> np.ndarray:
    """A sample's error would lead far along flat ridges, so it is tethered to the start."""
    stiffness = 1 / loss.share - 1

    def tethered(point: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), pull = loss(point), stiffness * (point - start)
        return value + pull @ (point - start) / 2, gradient + pull

    return minimise(tethered, start, _ROUGH_TOLERANCE / loss.share, None).point


def _rivals(loss: Objective, optima: list[np.ndarray], n: int) -> list[np.ndarray]:
    """The distinct optima that come near the best."""
    optima = sorted(optima, key=lambda point: loss(point)[0])
    values = np.array([loss(point)[0] for point in optima])
    is_distinct = np.diff(values, prepend=-np.inf) > _SAME_OPTIMUM
    is_near = values <= values[0] + max(_NEAR, _NEAR_PER_ROW * n)
    return [optima[i] for i in np.flatnonzero(is_distinct & is_near)]


def _refined(
    problem: Problem, loss: Objective, point: np.ndarray
) -> tuple[Minimum, Objective, bool]:
    """The minimum on a pattern, its loss, and whether a parameter that matters has moved far."""
    check_finite(problem, loss, point)
    start = starts.off_plateaus(loss, problem.space, point)
    hessian = hessian_of(problem.objective(loss.pattern, SAMPLE), start, central=False)
    best = minimise(loss, start, _TOLERANCE_PER_ROW * len(problem.sites), hessian)
    moves = np.abs(best.point - point)[slice(None) if hessian is None else np.diag(hessian) > 1]
    return best, loss, bool((moves > _MOVED).any())


def hessian_of(loss: Objective, point: np.ndarray, central: bool) -> np.ndarray | None:
    return curvature(loss, point, central) if len(point) <= _MOST_PARAMETERS_FOR_HESSIAN else None


def check_finite(problem: Problem, loss: Objective, point: np.ndarray) -> None:
    value, gradient = loss(point)
    if np.isnan(value):  # the factor raises, naming the rows
        columns_of(
            problem.field(point), loss.pattern._whole_blocks(), loss.pattern.order, problem.mesh
        )
    if np.isnan(value) and problem.is_swept:
        raise ValueError(
            "Newton's method finds no mode of the latent field at the starting values. Check that "
            "the family's log-density is smooth, and finite for every eta."
        )
    if not np.isfinite(gradient).all():
        raise ValueError(
            "The kernel's gradient is not finite, so nothing can be estimated. The usual cause is "
            "a square root, norm or power of a distance that is zero. Take it before the "
            "parameters come in, as in norm(a - b) / length, or guard it: "
            "where(d2 > 0, sqrt(where(d2 > 0, d2, 1)), 0)."
        )
