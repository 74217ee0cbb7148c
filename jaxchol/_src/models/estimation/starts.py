"""Where to descend from: the likelihood has an optimum for each scale that the data hold."""

import math
from collections.abc import Callable

import numpy as np

from jaxchol._src.models.estimation.optimise import Loss
from jaxchol._src.models.methods.interface import Guess
from jaxchol._src.models.specification.parameters import ParameterSpace

_WIDEST, _RATIO, _MOST_REACHES = 1.5, 2.5, 16  # lengths, as fractions of the points' spread
_NOISE_SHARES = (0.3, 0.003)
_MOST_STARTS = 3
_FAR, _STRIDE = 4.0, math.log(10)  # in logarithms
_NOTICEABLE, _CLEARLY_WORSE = 0.05, 2.0  # in log-likelihood


def across_scales(
    loss: Loss, guess: Callable[[Guess], np.ndarray], finest: float, count: int
) -> list[np.ndarray]:
    """The best few local minima along a ladder of lengths, each at its best noise and variance.

    `finest` is the reach of near neighbours, and `count` the number of values in the data.
    """
    scaling = guess(Guess(1, 0.5, math.e)) - guess(Guess(1, 0.5, 1))

    def rescaled(point: np.ndarray) -> tuple[float, np.ndarray]:
        # Where all variances can move, the best common factor and its loss follow from the slope.
        value, gradient = loss(point)
        factor = np.clip(1 - 2 * gradient @ scaling / count, 1e-6, None)
        promised = value - count / 2 * (factor - 1 - np.log(factor))
        return (
            (promised, point + np.log(factor) * scaling)
            if np.isfinite(promised)
            else (np.inf, point)
        )

    def best_at(reach: float) -> np.ndarray:
        return min((rescaled(guess(Guess(reach, s))) for s in _NOISE_SHARES), key=lambda p: p[0])[1]

    steps = min(math.ceil(math.log(_WIDEST / min(finest, 0.2), _RATIO)) + 1, _MOST_REACHES)
    points = [best_at(reach) for reach in np.geomspace(_WIDEST, min(finest, 0.2), steps)]
    values = np.nan_to_num([loss(point)[0] for point in points], nan=np.inf)
    around = np.pad(values, 1, constant_values=np.inf)
    minima = np.flatnonzero((values < around[:-2]) & (values <= around[2:]))
    return [points[i] for i in minima[np.argsort(values[minima])][:_MOST_STARTS]]


def off_plateaus(loss: Loss, space: ParameterSpace, point: np.ndarray) -> np.ndarray:
    """Try each parameter that has run far at every scale on its way back, and keep what is better.

    A variance near zero or a length near infinity has lost its gradient, so no descent would.
    """
    point = space.inside(point)
    for i in np.flatnonzero(space.is_positive & (np.abs(point) > _FAR)):
        trial = point
        while abs(trial[i]) > _STRIDE:
            trial = trial - np.sign(trial[i]) * _STRIDE * (np.arange(len(point)) == i)
            rise = loss(trial)[0] - loss(point)[0]
            if not rise < _CLEARLY_WORSE:
                break
            point = trial if rise < -_NOTICEABLE else point
    return point
