"""Maximise the likelihood while its pattern follows the parameters."""

import numpy as np

from jaxchol._src.models.estimation import starts
from jaxchol._src.models.estimation.optimise import Minimum, curvature, minimise
from jaxchol._src.models.methods.interface import Method, Objective, Optimum
from jaxchol._src.models.specification.parameters import StandardErrors

_SAMPLE_COLUMNS, _SCAN_COLUMNS = 6144, 1536
_ROUGH_TOLERANCE = 1e-2  # of log-likelihood
_TOLERANCE_PER_ROW = 5e-8  # a tenth of a standard error at 100,000 rows
_SIMPLEST = 3  # parameters: a length, a variance and the noise
_SAME_OPTIMUM, _NEAR, _NEAR_PER_ROW = 0.5, 20.0, 0.02  # differences in log-likelihood
_MOST_SELECTIONS = 5
_MOVED = 0.5  # a parameter that moves by more, in logs, calls for a new selection
_MOST_PARAMETERS_FOR_HESSIAN = 40


class _Loss:
    """The negative log-likelihood and its gradient, each computed once."""

    def __init__(self, method: Method, objective: Objective) -> None:
        self.objective, self._report = objective, method.options.report
        self._seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := point.tobytes()) not in self._seen:
            value, gradient = self.objective.evaluate(point)
            self._seen[key] = -value, -gradient
            self._report(value)
        return self._seen[key]


def _selected(method: Method, point: np.ndarray) -> _Loss:
    return _Loss(method, method.objective(method.selected(point)))


def maximise(method: Method) -> Optimum:
    space = method.space
    method.prepare()
    if method.options.start:
        return _followed(method, _selected(method, space.origin), space.origin)
    field = method.field(space.origin)
    nearest = method.patterns.nearest(field)
    loss = _Loss(method, method.objective(nearest, _SAMPLE_COLUMNS))
    _check_finite(method, loss, space.origin)
    if len(method.sites) == 1:
        return Optimum(space.origin, loss.objective, False)
    points = [space.origin]
    if method.options.starts_from_data:
        scan = _Loss(method, method.objective(nearest, _SCAN_COLUMNS))
        spacing, count = method.patterns.spacing(field), method.model.data.y.size
        ladder = starts.across_scales(scan, method.guess, spacing, count)
        # With several lengths, the ladder is only one line among the possible starts.
        points = ladder + points if len(space.origin) > _SIMPLEST or not ladder else ladder
    rough = [_rough(loss, start) for start in points]
    # Nearest neighbours see little of long ranges, so selected patterns judge between optima.
    rivals = [
        (_selected(method, point), point)
        for point in map(space.inside, _rivals(loss, rough, len(method.sites)))
    ]
    loss, point = min(rivals, key=lambda rival: np.nan_to_num(rival[0](rival[1])[0], nan=np.inf))
    return _followed(method, loss, point)


def standard_errors(method: Method, optimum: Optimum) -> StandardErrors:
    loss, is_small = _Loss(method, optimum.objective), len(method.sites) < 3 * _SAMPLE_COLUMNS
    return method.space.standard_errors(optimum.point, _hessian(loss, optimum.point, is_small))


def _followed(method: Method, loss: _Loss, point: np.ndarray) -> Optimum:
    space = method.space
    best = _refined(method, loss, point)
    for _ in range(_MOST_SELECTIONS - 1):
        minimum, loss, has_moved = best
        point = starts.off_plateaus(loss, space, minimum.point)
        if not has_moved and np.array_equal(point, space.inside(minimum.point)):
            break
        again = _refined(method, _selected(method, point), point)
        if not again[1](again[0].point)[0] < loss(minimum.point)[0]:
            break
        best = again
    return Optimum(best[0].point, best[1].objective, best[0].converged)


def _rough(loss: _Loss, start: np.ndarray) -> np.ndarray:
    """A sample's error would lead far along flat ridges, so it is tethered to the start."""
    stiffness = 1 / loss.objective.share - 1

    def tethered(point: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), pull = loss(point), stiffness * (point - start)
        return value + pull @ (point - start) / 2, gradient + pull

    return minimise(tethered, start, _ROUGH_TOLERANCE / loss.objective.share, None).point


def _rivals(loss: _Loss, optima: list[np.ndarray], n: int) -> list[np.ndarray]:
    """The distinct optima that come near the best."""
    optima = sorted(optima, key=lambda point: loss(point)[0])
    values = np.array([loss(point)[0] for point in optima])
    is_distinct = np.diff(values, prepend=-np.inf) > _SAME_OPTIMUM
    is_near = values <= values[0] + max(_NEAR, _NEAR_PER_ROW * n)
    return [optima[i] for i in np.flatnonzero(is_distinct & is_near)]


def _refined(method: Method, loss: _Loss, point: np.ndarray) -> tuple[Minimum, _Loss, bool]:
    """The minimum on a pattern, its loss, and whether a parameter that matters has moved far."""
    _check_finite(method, loss, point)
    start = starts.off_plateaus(loss, method.space, point)
    hessian = _hessian(
        _Loss(method, method.objective(loss.objective.pattern, _SAMPLE_COLUMNS)),
        start,
        central=False,
    )
    best = minimise(loss, start, _TOLERANCE_PER_ROW * len(method.sites), hessian)
    moves = np.abs(best.point - point)[slice(None) if hessian is None else np.diag(hessian) > 1]
    return best, loss, bool((moves > _MOVED).any())


def _hessian(loss: _Loss, point: np.ndarray, central: bool) -> np.ndarray | None:
    return curvature(loss, point, central) if len(point) <= _MOST_PARAMETERS_FOR_HESSIAN else None


def _check_finite(method: Method, loss: _Loss, point: np.ndarray) -> None:
    value, gradient = loss(point)
    if np.isnan(value):
        method.explain_failure(loss.objective.pattern, point)
    if not np.isfinite(gradient).all():
        raise ValueError(
            "The kernel's gradient is not finite, so nothing can be estimated. The usual cause is "
            "a square root, norm or power of a distance that is zero. Take it before the "
            "parameters come in, as in norm(a - b) / length, or guard it: "
            "where(d2 > 0, sqrt(where(d2 > 0, d2, 1)), 0)."
        )
