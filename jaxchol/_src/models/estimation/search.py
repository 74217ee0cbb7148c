"""Maximise the likelihood: find the scale of the data, then climb while the pattern follows."""

import functools
import itertools
import math

import numpy as np

from jaxchol._src.kernels.derived.terms import summands, with_each
from jaxchol._src.kernels.periodic import Periodic, at_strongest_period
from jaxchol._src.models.estimation.likelihood import Guess, Likelihood
from jaxchol._src.models.estimation.optimisers import Bounds, climb
from jaxchol._src.models.estimation.results import Evaluation, Objective, Optimum

_SCAN_COLUMNS, _SAMPLE_COLUMNS = 1536, 3072  # enough to compare scales, and for rough estimates
_LONGEST, _RATIO, _MOST_LENGTHS = 1.5, 2.5, 16  # as fractions of the points' spread
_NOISE_SHARES = (0.3, 0.003)
_MOST_STARTS = 3
_SCANNED = 2  # parameters: a length and a variance, beside any additive noise
_MOST_STEPS, _FIRST_STEPS = 200, 6
_CLEAR_GAIN = 0.5  # in log-likelihood: with less, the terms of a sum keep their roles
_CLEAR_PERIOD = 5  # likewise: the best of many periods gains some by chance
_FAINT = math.log(1e-9)  # the variance of a term that is taken out, over that at the start
_ROUGH_TOLERANCE = 2e-2  # of log-likelihood, for each parameter
_TOLERANCE = 5e-3  # likewise: a tenth of a standard error
_DEAR_PASS = 3e5  # sites times parameters; cheaper passes get a tolerance that much tighter
_MOST_SELECTIONS = _MOST_SHRINKINGS = 5
_STALE = 5e-3  # a gain in log-likelihood a site, after which the pattern is selected again
_COARSER = 5  # the factor on that and on the rough tolerance, for a coarse approximation


class _Ascent:
    """A climb on one objective, which evaluates no point twice."""

    def __init__(self, likelihood: Likelihood, objective: Objective, start: np.ndarray) -> None:
        self._likelihood, self._objective, self._start = likelihood, objective, start
        self._evaluations: dict[bytes, Evaluation] = {}
        self.optimum = Optimum(start, self._evaluate(start), False, objective)

    @property
    def log_likelihood(self) -> float:
        """With any penalty. The optimum's own evaluation is without."""
        evaluation = self._penalised(self.optimum.point)
        return evaluation.log_likelihood if evaluation.is_finite else -np.inf

    def climb(
        self, tolerance: float, most_steps: int = _MOST_STEPS, bounds: Bounds | None = None
    ) -> "_Ascent":
        if self.optimum.evaluation.is_finite:
            start, bounds = self.optimum.point, bounds or self._likelihood.space.bounds
            self._likelihood.penalty.adapt(self.optimum.evaluation, start)
            point, converged = climb(self._penalised, start, bounds, tolerance, most_steps)
            self.optimum = Optimum(point, self._evaluate(point), converged, self._objective)
        return self

    @property
    def gain(self) -> float:
        return self.log_likelihood - self._penalised(self._start).log_likelihood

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

    def _penalised(self, point: np.ndarray) -> Evaluation:
        return self._likelihood.penalty.added_to(self._evaluate(point), point)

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
    rough, stale = _ROUGH_TOLERANCE * len(origin), _STALE * sites
    if likelihood.options.is_coarse:  # which moves the optimum by more than is then left to climb
        rough, tolerance, stale = _COARSER * rough, _COARSER * rough, _COARSER * stale
    if sites == 1:
        return on_selected(origin).refuse_failure().optimum
    start = origin if likelihood.options.start or not len(origin) else _rough_fit(likelihood)
    ascent = on_selected(start).refuse_failure().climb(rough)
    for _ in range(_MOST_SELECTIONS - 1):
        if not (likelihood.space.size and ascent.gain > stale):
            break
        again = on_selected(ascent.optimum.point).climb(rough)
        if again.log_likelihood <= ascent.log_likelihood:
            break
        ascent = again
    for _ in range(_MOST_SHRINKINGS if likelihood.space.shrunk else 0):  # each climb adapts them
        before = ascent.optimum.evaluation.log_likelihood
        if abs(ascent.climb(rough).optimum.evaluation.log_likelihood - before) < _CLEAR_GAIN:
            break
    return ascent.climb(tolerance).optimum


def _rough_fit(likelihood: Likelihood) -> np.ndarray:
    """From the given periods, or from the data's strongest ones if those fit clearly better."""
    space, y = likelihood.space, likelihood.model.data.y
    given, (kernel, family) = _on_nearest(likelihood, space.origin), space.unpack(space.origin)
    moved = functools.partial(at_strongest_period, y.reshape(len(y), -1)[:, 0])
    kernel = with_each(Periodic, moved, kernel, likelihood.x_by_column)
    start = space.vector_of(kernel, family)
    if not (likelihood.options.starts_from_data and start.any()):
        return given
    other = _on_nearest(likelihood, start)
    first, second = (
        _Ascent(likelihood, likelihood.objective(likelihood.nearest(point)), point).log_likelihood
        for point in (given, other)
    )
    return other if second > first + _CLEAR_PERIOD else given


def _on_nearest(likelihood: Likelihood, origin: np.ndarray) -> np.ndarray:
    """The best optimum on nearest neighbours, which are the same for most parameters."""
    nearest, starts, lengths = likelihood.nearest(origin), [], np.zeros(0)
    if likelihood.options.starts_from_data:
        shortest = min(likelihood.spacing(origin), Guess().length)
        count = min(math.ceil(math.log(_LONGEST / shortest, _RATIO)) + 1, _MOST_LENGTHS)
        lengths = np.geomspace(_LONGEST, shortest, count)
        scan = likelihood.objective(nearest, _SCAN_COLUMNS)
        starts = _best_scales(likelihood, scan, lengths, origin)
    # With further parameters, the scan is only one line among the starts.
    if likelihood.space.size > _SCANNED + likelihood.model.family._is_additive or not starts:
        starts.append(origin)
    sample = likelihood.objective(nearest, _SAMPLE_COLUMNS)
    best = _best_of(likelihood, sample, starts, _FIRST_STEPS).refuse_failure()
    point, _, converged, _ = best.optimum
    if not converged:  # so far a move may have changed the geometry, and so the neighbours
        sample = likelihood.objective(likelihood.nearest(point), _SAMPLE_COLUMNS)
        best = _best_of(likelihood, sample, [point], 2 * _FIRST_STEPS)
    return _with_best_terms(likelihood, best, lengths) if lengths.size else best.optimum.point


def _with_best_terms(likelihood: Likelihood, best: _Ascent, lengths: np.ndarray) -> np.ndarray:
    """No climb revives a term of a sum that has died, or hands the long range to another."""
    space, names = likelihood.space, summands(likelihood.model.kernel)
    terms = [np.array([name.startswith(f"{term}.") for name in space.names]) for term in names]
    if not terms:
        return best.optimum.point
    is_length = ~np.isclose(_guessed(likelihood, Guess(_LONGEST)), _guessed(likelihood, Guess()))
    kinds = is_length & ~space.is_variance, space.is_variance
    terms = [term for term in terms if all((term & kind).any() for kind in kinds)]

    def is_better(other: _Ascent) -> bool:
        return other.log_likelihood > best.log_likelihood + _CLEAR_GAIN

    for _ in terms if likelihood.is_scored else ():
        information = np.diag(best.optimum.evaluation.information)  # type: ignore[arg-type]
        weakest = min(terms, key=lambda term: information[term & space.is_variance].max())
        if not is_better(other := _with_term_anew(likelihood, best.optimum, weakest, lengths)):
            break
        best = other
    for pair in itertools.islice(itertools.combinations(terms, 2), _MOST_STARTS):
        start = best.optimum.point
        for kind in kinds:
            start = space.exchanged(start, *(term & kind for term in pair))
        other = _best_of(likelihood, best.optimum.objective, [start], 2 * _FIRST_STEPS)
        best = other if is_better(other) else best
    return best.optimum.point


def _with_term_anew(
    likelihood: Likelihood, optimum: Optimum, term: np.ndarray, lengths: np.ndarray
) -> _Ascent:
    """Take a term out, let the others settle, and put it back where their residuals call for it.

    At a faint variance v, with the slope g and the information I in log v, a step of scoring in v
    itself goes to v g / I and gains g^2 / 2 I. The length with the greatest gain is the start.
    """
    space, sample = likelihood.space, optimum.objective
    variance = np.argmax(term & space.is_variance)

    def faint(point: np.ndarray, length: float) -> np.ndarray:
        point = np.where(term, _guessed(likelihood, Guess(length)), point)
        point[variance] = _FAINT
        return np.where(is_period, optimum.point, point).clip(*space.bounds)

    is_period = np.array([name.endswith("period") for name in space.names])
    start = faint(optimum.point, Guess().length)
    low, high = (np.where(term, start, bound) for bound in space.bounds)
    without = _best_of(likelihood, sample, [start], 2 * _FIRST_STEPS, (low, high))
    points, gains = [faint(without.optimum.point, length) for length in lengths], []
    for point in points:
        found = sample.evaluate(point)
        assert found.information is not None
        slope, information = found.gradient[variance], found.information[variance, variance]
        step = slope / information if slope > 0 and information > 0 else 0.0
        point[variance] = min(point[variance] + math.log1p(step), space.bounds[1][variance])
        gains.append(slope * step / 2)
    return _best_of(likelihood, sample, [points[np.argmax(gains)]], 3 * _FIRST_STEPS)


def _best_of(
    likelihood: Likelihood,
    sample: Objective,
    starts: list[np.ndarray],
    steps: int,
    bounds: Bounds | None = None,
) -> _Ascent:
    tolerance = _ROUGH_TOLERANCE * likelihood.space.size / sample.share**0.5
    ascents = (_Ascent(likelihood, sample, at).climb(tolerance, steps, bounds) for at in starts)
    return max(ascents, key=lambda ascent: ascent.log_likelihood)


def _guessed(likelihood: Likelihood, guess: Guess) -> np.ndarray:
    return likelihood.space.vector_of(*likelihood.started(guess))


def _best_scales(
    likelihood: Likelihood, objective: Objective, lengths: np.ndarray, origin: np.ndarray
) -> list[np.ndarray]:
    """The best few local maxima along a ladder of lengths: each scale in the data makes one."""
    points, values = [], []
    for length in lengths:
        starts = [origin + _guessed(likelihood, Guess(length, share)) for share in _NOISE_SHARES]
        guesses = np.unique(starts, axis=0)
        trials = [objective.rescaled(guess) for guess in guesses]
        scores = np.nan_to_num([value for value, _ in trials], nan=-np.inf, neginf=-np.inf)
        likelihood.options.report(scores.max())
        values.append(scores.max())
        points.append(trials[scores.argmax()][1])
    around = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values > around[:-2]) & (values >= around[2:]))
    return [points[i] for i in sorted(peaks, key=lambda i: -values[i])[:_MOST_STARTS]]
