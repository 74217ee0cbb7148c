"""Where to descend from: the likelihood has an optimum for each scale that the data hold."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxchol._src.kernels.base import Outputs
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.optimise import Loss
from jaxchol._src.models.parameters import Space

Guess = Callable[[float, float, float], np.ndarray]  # from a reach, a noise share and a scale

_WIDEST, _RATIO, _MOST_REACHES = 1.5, 2.5, 16  # lengths, as fractions of the points' spread
_NOISE_SHARES = (0.3, 0.003)
_MOST_STARTS = 3
_FAR, _STRIDE = 4.0, math.log(10)  # in logarithms
_NOTICEABLE, _CLEARLY_WORSE = 0.05, 2.0  # in log-likelihood


def unexplained_variance(values: np.ndarray, design: np.ndarray, known_noise: np.ndarray) -> float:
    """That of the residuals, in which rows count by their precision."""
    weights, variance = np.ones((len(values), 1)), 0.0
    known = np.broadcast_to(known_noise, len(values))[:, None]
    for _ in range(20 if np.ptp(known) else 1):
        basis = np.linalg.qr(weights * design)[0]
        residuals = weights * values - basis @ (basis.T @ (weights * values))
        variance = float(np.mean(residuals**2) / np.mean(weights**2))
        if variance <= 1e-26 * np.mean((weights * values) ** 2) / np.mean(weights**2):
            if len(values) == 1:
                return 1.0
            raise ValueError(
                "y is constant, or exactly linear in the covariates, so no variation is left for a "
                "kernel to fit. Check that it is the right column."
            )
        weights = variance / (variance + known)
    return variance


def variances_of(
    values: np.ndarray, design: np.ndarray, data: Observations, outputs: Outputs | None
) -> Any:
    """`unexplained_variance`, for each output if there are several."""
    if outputs is None:
        return unexplained_variance(values, design, data.known_noise)
    found, known = np.zeros(outputs.count), np.broadcast_to(data.known_noise, len(values))
    for i in np.unique(data.x[:, -1]).astype(int):
        rows = data.x[:, -1] == i
        if i and outputs.are_slopes:
            found[i] = np.mean(values[rows] ** 2)
            continue
        try:
            own = design[rows][:, design[rows].any(axis=0)]
            found[i] = unexplained_variance(values[rows], own, known[rows])
        except ValueError as error:
            raise ValueError(f"For output {i}, {error}") from None
    if outputs.are_slopes:  # where they are missing or all zero, the others give the scale
        spreads = np.append(1, np.ptp(data.x[:, :-1], axis=0) ** 2)
        found = np.where(
            found > 0, found, ((found * spreads).max() or 1) / (spreads + (spreads == 0))
        )
    return found


def across_scales(loss: Loss, guess: Guess, finest: float, count: int) -> list[np.ndarray]:
    """The best few local minima along a ladder of lengths, each at its best noise and variance.

    `finest` is the reach of near neighbours, and `count` the number of values in the data.
    """
    scaling = guess(1, 0.5, math.e) - guess(1, 0.5, 1)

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
        return min((rescaled(guess(reach, s, 1)) for s in _NOISE_SHARES), key=lambda p: p[0])[1]

    steps = min(math.ceil(math.log(_WIDEST / min(finest, 0.2), _RATIO)) + 1, _MOST_REACHES)
    points = [best_at(reach) for reach in np.geomspace(_WIDEST, min(finest, 0.2), steps)]
    values = np.nan_to_num([loss(point)[0] for point in points], nan=np.inf)
    around = np.pad(values, 1, constant_values=np.inf)
    minima = np.flatnonzero((values < around[:-2]) & (values <= around[2:]))
    return [points[i] for i in minima[np.argsort(values[minima])][:_MOST_STARTS]]


def off_plateaus(loss: Loss, space: Space, point: np.ndarray) -> np.ndarray:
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
