"""Scores of predictions against held-out values."""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxchol._src.families import predictive
from jaxchol._src.families.additive import Censored
from jaxchol._src.families.base import Family, has_moments
from jaxchol._src.families.binary import Bernoulli
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.models.reporting.response import Response


class Scores(NamedTuple):
    """Averages over the targets. The first four are in the units of y, and lower is better.

    Attributes:
        mae: The mean absolute error.
        rmse: The root mean squared error.
        crps: The continuous ranked probability score, $E|Y - y| - E|Y - Y'| / 2$.
        interval_score: The interval's width, plus 2 / (1 - level) times the distance outside it.
        coverage: The share of values inside the interval, which should be near `level`.
    """

    mae: float
    rmse: float
    crps: float
    interval_score: float
    coverage: float


def scores(
    prediction: Prediction, y: ArrayLike, noise: ArrayLike = 0.0, level: float = 0.95
) -> Scores:
    """Score N(mean, variance + noise) against values that the prediction has not seen.

    Args:
        prediction: At M targets.
        y: The values there, with the shape of `prediction.mean`.
        noise: The variance of the noise in `y`, shape () or (M,). For measurements pass
            `model.noise`; zero is for the true field.
        level: The probability of the central interval.

    >>> result = jc.scores(jc.Prediction(np.zeros(2), np.ones(2)), [1.0, -3.0])
    >>> result.mae, round(result.crps, 3), result.coverage
    (2.0, 1.52, 0.5)
    """
    if isinstance(prediction, Response) and np.any(noise):
        raise ValueError("A response's variance already has the noise. Drop noise.")
    prediction = checked_prediction(prediction)
    with jax.enable_x64(True):
        y = np.asarray(checks.floats("y", y, np.float64))
        variance = prediction.variance + np.asarray(checks.noise(noise, prediction.variance))
    if y.shape != prediction.mean.shape:
        raise ValueError(
            f"y must have the shape of prediction.mean, {prediction.mean.shape}, but has shape "
            f"{y.shape}. Pass the values at the targets."
        )
    bounds, error = Prediction(prediction.mean, variance).interval(level), y - prediction.mean
    crps = _crps(np.abs(error), np.sqrt(variance if y.ndim == 1 else variance[:, None]))
    return averaged(y, prediction.mean, crps, bounds, level)


def averaged(y: ArrayLike, mean: ArrayLike, crps: ArrayLike, bounds: tuple, level: float) -> Scores:
    """For any distribution, from each target's mean, CRPS and central interval."""
    (lower, upper), error = bounds, np.abs(y - mean)
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    of_interval = upper - lower + 2 / (1 - level) * outside
    rmse = np.sqrt(np.mean(error**2))
    return Scores(*(float(np.mean(a)) for a in (error, rmse, crps, of_interval, outside == 0)))


def family_scores(
    family: Family, family_data: np.ndarray, link: Prediction, y: np.ndarray
) -> dict[str, float]:
    """For a prediction on the link scale, with any offset."""
    scores = {"log_score": predictive.log_densities(family, family_data, *link, y).mean()}
    if isinstance(family, Censored) or not has_moments(family):
        return {"log_score": float(scores["log_score"])}  # its y are not values, or it has no mean
    mean = predictive.moments(family, family_data, *link)[0]
    if not isinstance(family, Bernoulli):
        scores |= {"mae": np.abs(y - mean).mean(), "rmse": np.sqrt(np.mean((y - mean) ** 2))}
    else:
        no = np.sort(mean[y == 0])
        below = sum(np.searchsorted(no, mean[y == 1], side).sum() for side in ("left", "right"))
        pairs = 2 * len(no) * (len(y) - len(no))
        scores |= {"brier": np.mean((y - mean) ** 2), "auc": below / pairs if pairs else np.nan}
    return {name: float(value) for name, value in scores.items()}


def checked_prediction(prediction: Prediction) -> Prediction:
    """The prediction as finite NumPy arrays in float64."""
    if not isinstance(prediction, Prediction):
        raise ValueError(
            f"prediction must be a Prediction, but is a {type(prediction).__name__}. "
            "Pass the result of predict, or Prediction(mean, variance)."
        )
    with jax.enable_x64(True):
        variance = np.asarray(checks.floats("prediction.variance", prediction.variance, float))
        if variance.ndim != 1 or len(variance) == 0:
            raise ValueError(
                f"prediction.variance must have shape (M,), with M > 0, but has shape "
                f"{variance.shape}."
            )
        mean = np.asarray(checks.per_row("prediction.mean", prediction.mean, len(variance), float))
    checks.refuse("prediction.variance", variance, variance < 0, "must not be negative", "")
    return Prediction(mean, variance)


def _crps(error: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """For a normal distribution; with no spread it is the absolute error."""
    with np.errstate(over="ignore"):
        z = np.where(spread > 0, error / np.where(spread > 0, spread, 1), np.inf)
        twice_density = math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2)
    of_spread = spread * (twice_density - 1 / math.sqrt(math.pi))
    return error * scipy.special.erf(z / math.sqrt(2)) + of_spread
