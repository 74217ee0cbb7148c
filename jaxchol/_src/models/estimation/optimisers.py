"""Climb one objective: by Fisher scoring, or without an information matrix by L-BFGS."""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np
import scipy

from jaxchol._src.models.estimation.results import Evaluation

Evaluate = Callable[[np.ndarray], Evaluation]
Bounds = tuple[np.ndarray, np.ndarray]

_LONGEST_STEP = 2.0  # in any one parameter, which for most is a logarithm
_SHORT_STEP = 0.5  # over which the gradient is nearly linear
_SECANTS = 6
_LEAST_CURVATURE = 0.2  # that a secant may leave, of that along it
_IMMATERIAL = 0.5  # in log-likelihood: one standard error


def climb(
    evaluate: Evaluate, point: np.ndarray, bounds: Bounds, tolerance: float, most_steps: int
) -> tuple[np.ndarray, bool]:
    """The point from which no step gains `tolerance`, and whether that was reached.

    The steps are damped as by Levenberg and Marquardt. The least damping stops a parameter that no
    longer matters before it has lost its gradient.
    """
    current = evaluate(point)
    if current.information is None:
        return _by_lbfgs(evaluate, point, bounds, tolerance, most_steps)
    least, secants = min(tolerance, 1), deque[tuple[np.ndarray, np.ndarray]](maxlen=_SECANTS)
    damping, identity = 1.0, np.eye(len(point))
    for _ in range(most_steps):
        curvature = _corrected(current.information + least * identity, secants)
        room = np.clip(np.subtract(bounds, point), -_LONGEST_STEP, _LONGEST_STEP)
        best_promise = _newton_step(current.gradient, curvature, *room)[1]
        if best_promise <= tolerance:
            return point, True
        step, promise = _newton_step(current.gradient, curvature + damping * identity, *room)
        trial = evaluate(point + step)
        gain = trial.log_likelihood - current.log_likelihood if trial.is_finite else -np.inf
        if trial.is_rough and trial.is_finite and np.abs(step).max() < _SHORT_STEP:
            gain = (current.gradient + trial.gradient) @ step / 2
        assert trial.information is not None and current.information is not None
        if trial.is_finite:
            foreseen = (current.information + trial.information) @ step / 2
            secants.append((step, current.gradient - trial.gradient - foreseen))
        if gain > 0:
            point, current = point + step, trial
        if gain > promise / 4:
            damping /= 10 if gain > 0.75 * promise else 2
        elif promise > tolerance:
            damping = max(4 * damping, 2 * promise / (step @ step))  # which halves the step
        else:  # so short a step fails by rounding, which it measures, or at a kink
            return point, trial.is_finite and best_promise < max(_IMMATERIAL, 20 * abs(gain))
    return point, False


def _corrected(information: np.ndarray, secants: Iterable[tuple[np.ndarray, ...]]) -> np.ndarray:
    """BFGS updates, damped as by Powell, since a wrong model's curvature is not its information.

    A secant is a step, and the part of the gradient's fall that the information did not foresee.
    """
    for step, change in [(step, information @ step + surprise) for step, surprise in secants]:
        expected = information @ step
        ratio = step @ change / (step @ expected)
        if ratio < _LEAST_CURVATURE:
            change = expected + (change - expected) * (1 - _LEAST_CURVATURE) / (1 - ratio)
        information = information - np.outer(expected, expected) / (step @ expected)
        information += np.outer(change, change) / (step @ change)
    return information


def _newton_step(
    gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, float]:
    """A step between `low` and `high`, and the gain that the quadratic model promises.

    It heads for the model's maximum. A parameter stops at a wall, and the rest go on.
    """
    step, is_free = np.zeros_like(gradient), np.where(gradient > 0, high > 0, low < 0)
    scales = np.abs(np.diag(curvature)) ** -0.5
    scaled = scales[:, None] * curvature * scales
    while len(free := np.flatnonzero(is_free)):
        slopes = (scales * (gradient - curvature @ step))[free]
        values, vectors = np.linalg.eigh(scaled[np.ix_(free, free)])
        move = scales[free] * (vectors @ (slopes @ vectors / np.maximum(np.abs(values), 1e-14)))
        walls = np.where(move > 0, high[free], low[free]) - step[free]
        reach = np.divide(walls, move, out=np.full_like(move, np.inf), where=move != 0)
        step[free] += min(reach.min(), 1) * move
        if reach.min() >= 1:
            break
        is_free[free[reach.argmin()]] = False
    return step, float(gradient @ step - step @ curvature @ step / 2)


def _by_lbfgs(
    evaluate: Evaluate, start: np.ndarray, bounds: Bounds, tolerance: float, most_steps: int
) -> tuple[np.ndarray, bool]:
    first = evaluate(start)
    # Its first step is as long as the gradient, which this makes at most 1.
    scale = max(float(np.linalg.norm(first.gradient)), 1.0)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        trial = evaluate(point)
        if not trial.is_finite:  # worse than any point so far, so the line search turns back
            return 1.0, np.zeros_like(point)
        return (first.log_likelihood - trial.log_likelihood) / scale, -trial.gradient / scale

    options = {"maxiter": most_steps, "ftol": tolerance / scale, "gtol": 0}
    result = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=np.transpose(bounds), options=options
    )
    return result.x, bool(result.success)
