"""A weighted sum of the expected response over many targets.

Under a link, most of its variance is that of its linear part, a normal variable z. So z takes
evenly spaced quantiles, and only the field given z is drawn: the less it adds, the fewer times.
"""

import dataclasses

import jax
import numpy as np
import scipy

from jaxchol._src.families import predictive
from jaxchol._src.families.base import Family, is_built_in
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.prediction import Prediction

_FIELDS, _MOST_BATCHES = 64, 32  # that are drawn at once; and of those, where nothing is linear
_USES = 4  # of each field
_STEP = 1e-3  # in eta, for a slope


@dataclasses.dataclass(frozen=True)
class Total:
    """The result of `Model.total`.

    Attributes:
        mean: A number, or shape (r,) for r replicates.
        variance: Of the total, given the data. It holds no noise of single observations.
    """

    mean: float | np.ndarray
    variance: float
    _draws: np.ndarray | None = dataclasses.field(default=None, repr=False, compare=False)

    def interval(self, level: float = 0.95) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The central bounds that hold `level`."""
        mean = np.asarray(self.mean)[None]
        (lower,), (upper,) = Prediction(mean, np.array([self.variance])).interval(level)
        if self._draws is not None:
            lower, upper = np.quantile(
                self._draws, [(1 - level) / 2, (1 + level) / 2], method="hazen"
            )
        return (lower, upper) if np.ndim(lower) else (float(lower), float(upper))


def total_of(
    family: Family, known: np.ndarray, eta: Prediction, joint: Posterior, weights: np.ndarray
) -> Total:
    """`eta` has the offset, and `joint` gives only the deviations from its mean."""
    if family._is_additive and is_built_in(family):
        mean, variance = weights @ eta.mean, weights @ joint._covariance_with(weights)
        return Total(mean if mean.ndim else float(mean), float(variance))
    means = predictive.moments(family, known, *eta)[0]
    moved = predictive.moments(family, known, eta.mean + _STEP, eta.variance)[0]
    slopes = weights * (moved - means) / _STEP
    along = joint._covariance_with(slopes)
    spread = np.sqrt(max(slopes @ along, 0)) or np.inf
    along, slopes = along[:, None] / spread, slopes / spread

    def totals(batch: int, scores: np.ndarray) -> np.ndarray:
        drawn = joint.sample(jax.random.key(batch), _FIELDS) - joint.mean[:, None]
        drawn += eta.mean[:, None] - along * (slopes @ drawn)
        at = (drawn + along * z for z in scores.reshape(_USES, _FIELDS))
        return np.concatenate([predictive.weighted_means(family, known, a, weights) for a in at])

    draws = totals(0, (scores := _normal_scores(1))[0])
    unexplained = 1 - np.mean(draws * scores) ** 2 / draws.var() if draws.var() else 0
    more = int(_MOST_BATCHES * np.nan_to_num(unexplained))
    draws = np.concatenate([draws, *(totals(*each) for each in enumerate(_normal_scores(more), 1))])
    return Total(float(weights @ means), float(draws.var()), draws)


def _normal_scores(batches: int) -> np.ndarray:
    """Evenly spaced quantiles, dealt out so that each field has a wide range of them."""
    steps = np.arange(_USES * _FIELDS) * batches + np.arange(batches)[:, None]
    return scipy.special.ndtri((steps + 0.5) / steps.size)
