"""A weighted sum of the expected response over many targets."""

import dataclasses

import jax
import numpy as np

from jaxchol._src.families import predictive
from jaxchol._src.families.base import Family, is_built_in
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.prediction import Prediction

_DRAWS, _DRAWS_AT_ONCE = 2048, 128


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
            lower, upper = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2])
        return (lower, upper) if np.ndim(lower) else (float(lower), float(upper))


def total_of(
    family: Family, known: np.ndarray, eta: Prediction, joint: Posterior, weights: np.ndarray
) -> Total:
    """`eta` has the offset, and `joint` gives only the deviations from its mean."""
    if family._is_additive and is_built_in(family):
        mean = weights @ eta.mean
        return Total(mean if mean.ndim else float(mean), float(joint._variance_of(weights)))
    mean = weights @ predictive.moments(family, known, *eta)[0]
    totals = []
    for key in jax.random.split(jax.random.key(0), _DRAWS // _DRAWS_AT_ONCE):
        drawn = joint.sample(key, _DRAWS_AT_ONCE) + (eta.mean - joint.mean)[:, None]
        totals.append(predictive.weighted_means(family, known, drawn, weights))
    draws = np.concatenate(totals)
    return Total(float(mean), float(draws.var(ddof=1)), draws)
