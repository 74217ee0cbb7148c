"""L-BFGS for few parameters and costly evaluations.

Unlike SciPy's, it starts from a Hessian, and its line search takes back a step into NaN.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and its gradient

_MEMORY = 20
_MOST_ITERATIONS = 200
_MOST_TRIALS = 10
_LONGEST_STEP = 2.0
_DIFFERENCE = 5e-3


class Minimum(NamedTuple):
    point: np.ndarray
    converged: bool


def minimise(
    loss: Loss, point: np.ndarray, tolerance: float, hessian: np.ndarray | None
) -> Minimum:
    """Descend until the next step promises less than `tolerance`.

    An approximate `hessian` makes the first steps Newton's.
    """
    if len(point) == 0:
        return Minimum(point, True)
    basis = np.eye(len(point))
    if hessian is not None:
        values, vectors = np.linalg.eigh(hessian)
        basis = vectors / np.sqrt(np.maximum(np.abs(values), 0.05))
    value, gradient = loss(point)
    history: deque = deque(maxlen=_MEMORY)  # steps and changes of the gradient, in the basis
    for _ in range(_MOST_ITERATIONS):
        direction = -_inverse_hessian_times(history, basis.T @ gradient, hessian is not None)
        promise = -gradient @ basis @ direction / 2
        if 0 <= promise <= tolerance:
            return Minimum(point, True)
        found = _search(loss, point, basis @ direction, value, gradient) if promise > 0 else None
        if found is not None:
            length, value, new_gradient = found
            step, change = length * direction, basis.T @ (new_gradient - gradient)
            point, gradient = point + length * (basis @ direction), new_gradient
            if step @ change > 0:
                history.append((step, change))
        elif (is_hidden := 0 < promise < _rounding(loss, point, value)) or not history:
            return Minimum(point, bool(is_hidden))
        else:
            history.clear()
    return Minimum(point, False)


def _inverse_hessian_times(history: deque, gradient: np.ndarray, is_scaled: bool) -> np.ndarray:
    if not history:
        return gradient if is_scaled else gradient / max(float(np.linalg.norm(gradient)), 1)
    step, change = history[-1]
    scale, shares = 1 if is_scaled else step @ change / (change @ change), []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    product = scale * gradient
    for step, change in history:
        product = product + (shares.pop() - change @ product / (step @ change)) * step
    return product


def _rounding(loss: Loss, point: np.ndarray, value: float) -> float:
    """The largest gain that rounding in the loss could hide."""
    return max(1e-2, *(20 * abs(loss(point + nudge)[0] - value) for nudge in (1e-9, -1e-9)))


def _search(
    loss: Loss, point: np.ndarray, direction: np.ndarray, value: float, gradient: np.ndarray
) -> tuple[float, float, np.ndarray] | None:
    """A step length that meets the weak Wolfe conditions, or failing that lowers the loss."""
    slope, longest = gradient @ direction, _LONGEST_STEP / np.abs(direction).max()
    short, long, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(_MOST_TRIALS):
        new_value, new_gradient = loss(point + length * direction)
        if new_value < value + 1e-4 * length * slope and np.isfinite(new_gradient).all():
            short, best = length, (length, new_value, new_gradient)
            if new_gradient @ direction >= 0.9 * slope or length == longest:
                break
        else:
            long = length
        length = min(4 * length, longest) if long == np.inf else short + (long - short) / 3
    return best


def curvature(loss: Loss, point: np.ndarray, central: bool) -> np.ndarray:
    """The Hessian, by differences of the gradient: that needs no further compilation."""
    steps = _DIFFERENCE * np.eye(len(point))
    base = None if central else loss(point)[1]
    rows = [
        (loss(point + step)[1] - loss(point - step)[1]) / 2
        if central
        else loss(point + step)[1] - base
        for step in steps
    ]
    hessian = np.nan_to_num(np.reshape(rows, steps.shape)) / _DIFFERENCE
    return (hessian + hessian.T) / 2
