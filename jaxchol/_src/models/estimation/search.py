"""Maximise the likelihood: find the scale of the data, then climb while the pattern follows."""

import itertools
import math

import numpy as np

from jaxchol._src.kernels.derived.terms import exchanges
from jaxchol._src.models.estimation.likelihood import Guess, Likelihood
from jaxchol._src.models.estimation.optimisers import climb
from jaxchol._src.models.estimation.results import Evaluation, Objective, Optimum
from jaxchol._src.patterns.pattern import Pattern

_SCAN_COLUMNS, _SAMPLE_COLUMNS = 1536, 3072  # enough to compare scales, and for rough estimates
_LONGEST, _RATIO, _MOST_LENGTHS = 1.5, 2.5, 16  # as fractions of the points' spread
_NOISE_SHARES = (0.3, 0.003)
_MOST_STARTS = 3
_SCANNED = 2  # parameters: a length and a variance, beside any additive noise
_MOST_STEPS, _FIRST_STEPS = 200, 6
_CLEAR_GAIN = 0.5  # in log-likelihood: with less, the terms of a sum keep their roles
_ROUGH_TOLERANCE = 2e-2  # of log-likelihood, for each parameter
_TOLERANCE = 5e-3  # likewise: a tenth of a standard error
_DEAR_PASS = 3e5  # sites times parameters; cheaper passes get a tolerance that much tighter
_MOST_SELECTIONS = 5
_STALE = 5e-3  # a gain in log-likelihood a site, after which the pattern is selected again


class _Ascent:
    """A climb on one objective, which evaluates no point twice."""

    def __init__(self, likelihood: Likelihood, objective: Objective, start: np.ndarray) -> None:
        self._likelihood, self._objective, self._start = likelihood, objective, start
        self._evaluations: dict[bytes, Evaluation] = {}
        self.optimum = Optimum(start, self._evaluate(start), False, objective)

    @property
    def log_likelihood(self) -> float:
        evaluation = self.optimum.evaluation
        return evaluation.log_likelihood if evaluation.is_finite else -np.inf

    def climb(self, tolerance: float, most_steps: int = _MOST_STEPS) -> "_Ascent":
        if self.optimum.evaluation.is_finite:
            start, bounds = self.optimum.point, self._likelihood.space.bounds
            point, converged = climb(self._evaluate, start, bounds, tolerance, most_steps)
            self.optimum = Optimum(point, self._evaluate(point), converged, self._objective)
        return self

    @property
    def gain(self) -> float:
        return self.log_likelihood - self._evaluate(self._start).log_likelihood

    def refuse_failure(self) -> "_Ascent":
        evaluation = self.optimum.evaluation
        if np.isnan(evaluation.log_likelihood):
            self._likelihood.explain_failure(self._objective.pattern, self._start)
        if not evaluation.is_finite:
            raise ValueError(
                "The kernel's gradient is not finite, so nothing can be estimated. The usual cause "
                "is a square root, norm or power of a distance that is zero. Take it before the "
                "parameters come in, as in norm(a - b) / length, or guard it: "
                "where(d2 > 0, sqrt(where(d2 > 0, d2, 1)), 0)."
            )
        return self

    def _evaluate(self, point: np.ndarray) -> Evaluation:
        if (key := point.tobytes()) not in self._evaluations:
            self._evaluations[key] = self._objective.evaluate(point)
            self._likelihood.options.report(self._evaluations[key].log_likelihood)
        return self._evaluations[key]


def maximise(likelihood: Likelihood) -> Optimum:
    def on_selected(point: np.ndarray) -> _Ascent:
        return _Ascent(likelihood, likelihood.objective(likelihood.selected(point)), point)

    likelihood.prepare()
    origin, sites = likelihood.space.origin, len(likelihood.sites.points)
    tolerance = _TOLERANCE * len(origin) * min(sites * len(origin) / _DEAR_PASS, 1)
    rough = _ROUGH_TOLERANCE * len(origin)
    if sites == 1:
        return on_selected(origin).refuse_failure().optimum
    start = origin if likelihood.options.start or not len(origin) else _rough_fit(likelihood)
    ascent = on_selected(start).refuse_failure().climb(rough)
    for _ in range(_MOST_SELECTIONS - 1):
        if not (likelihood.space.size and ascent.gain > _STALE * sites):
            break
        again = on_selected(ascent.optimum.point).climb(rough)
        if again.log_likelihood <= ascent.log_likelihood:
            break
        ascent = again
    return ascent.climb(tolerance).optimum


def _rough_fit(likelihood: Likelihood) -> np.ndarray:
    """The best optimum on nearest neighbours, which are the same for most parameters."""
    origin = likelihood.space.origin
    nearest, starts = likelihood.nearest(origin), []
    if likelihood.options.starts_from_data:
        scan = likelihood.objective(nearest, _SCAN_COLUMNS)
        starts = _best_scales(likelihood, scan, likelihood.spacing(origin))
    # With further parameters, the scan is only one line among the starts.
    if likelihood.space.size > _SCANNED + likelihood.model.family._is_additive or not starts:
        starts.append(origin)
    best = _best_on_sample(likelihood, nearest, starts, _FIRST_STEPS)
    point, _, converged, _ = best.refuse_failure().optimum
    if not converged:  # so far a move may have changed the geometry, and so the neighbours
        nearest = likelihood.nearest(point)
        point = _best_on_sample(likelihood, nearest, [point], 2 * _FIRST_STEPS).optimum.point
    return _in_best_roles(likelihood, nearest, point)


def _in_best_roles(
    likelihood: Likelihood, pattern: Pattern | None, point: np.ndarray
) -> np.ndarray:
    """No climb can hand the long range from one term of a sum to another, so that is tried."""
    kernel, family = likelihood.space.unpack(point)
    count = _MOST_STARTS if likelihood.options.starts_from_data else 0
    kernels = itertools.islice(exchanges(kernel, likelihood.x_by_column), count)
    if not (starts := [likelihood.space.vector_of(other, family) for other in kernels]):
        return point
    own = _best_on_sample(likelihood, pattern, [point], 2 * _FIRST_STEPS)
    other = _best_on_sample(likelihood, pattern, starts, 2 * _FIRST_STEPS)
    return (other if other.log_likelihood > own.log_likelihood + _CLEAR_GAIN else own).optimum.point


def _best_on_sample(
    likelihood: Likelihood, pattern: Pattern | None, starts: list[np.ndarray], steps: int
) -> _Ascent:
    sample = likelihood.objective(pattern, _SAMPLE_COLUMNS)
    tolerance = _ROUGH_TOLERANCE * len(likelihood.space.origin) / sample.share**0.5
    ascents = (_Ascent(likelihood, sample, start).climb(tolerance, steps) for start in starts)
    return max(ascents, key=lambda ascent: ascent.log_likelihood)


def _best_scales(likelihood: Likelihood, objective: Objective, spacing: float) -> list[np.ndarray]:
    """The best few local maxima along a ladder of lengths: each scale in the data makes one."""
    shortest = min(spacing, Guess().length)
    count = min(math.ceil(math.log(_LONGEST / shortest, _RATIO)) + 1, _MOST_LENGTHS)
    points, values = [], []
    for length in np.geomspace(_LONGEST, shortest, count):
        starts = (likelihood.started(Guess(length, share)) for share in _NOISE_SHARES)
        guesses = np.unique([likelihood.space.vector_of(*start) for start in starts], axis=0)
        trials = [objective.rescaled(guess) for guess in guesses]
        scores = np.nan_to_num([value for value, _ in trials], nan=-np.inf, neginf=-np.inf)
        likelihood.options.report(scores.max())
        values.append(scores.max())
        points.append(trials[scores.argmax()][1])
    around = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values > around[:-2]) & (values >= around[2:]))
    return [points[i] for i in sorted(peaks, key=lambda i: -values[i])[:_MOST_STARTS]]
