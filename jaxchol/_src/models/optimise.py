"""L-BFGS for few parameters and costly evaluations.

optax supplies the directions. The line search runs on the host, so that the loss is compiled once
and a step into NaN is simply taken back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxchol._src.backend.compiling import jit_by_size

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and its gradient

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_MOST_ITERATIONS = 200
_MOST_TRIALS = 10
_LONGEST_STEP = 2.0
_DIFFERENCE = 1e-3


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
    place = np.zeros(len(point))
    state = empty = jax.tree.map(
        lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(_LBFGS.init, place)
    )
    for _ in range(_MOST_ITERATIONS):
        fresh = state is empty
        direction, state = jax.device_get(_direction(basis.T @ gradient, place, state))
        # optax would shorten a first step to unit length, even Newton's.
        direction = -(basis.T @ gradient if fresh and hessian is not None else direction)
        promise = -gradient @ basis @ direction / 2
        if 0 <= promise <= tolerance:
            return Minimum(point, True)
        found = _search(loss, point, basis @ direction, value, gradient) if promise > 0 else None
        if found is not None:
            length, value, gradient = found
            point, place = point + length * basis @ direction, place + length * direction
        elif fresh or 0 < promise < 1e-2:  # rounding in the loss hides so small a gain
            return Minimum(point, bool(promise < 1e-2))
        else:
            state = empty
    return Minimum(point, False)


@jit_by_size()
def _direction(gradient: Any, place: Any, state: Any) -> tuple[Any, Any]:
    return _LBFGS.update(gradient, state, place)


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
