"""A weighted sum of the expected response over many targets."""

import dataclasses
from collections.abc import Callable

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
        bias: Roughly how far the Laplace approximation puts `mean` above the exact posterior's.
            It is 0 for Gaussian data.
    """

    mean: float | np.ndarray
    variance: float
    bias: float = 0.0
    _draws: np.ndarray | None = dataclasses.field(default=None, repr=False, compare=False)

    def interval(self, level: float = 0.95) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The central bounds that hold `level`, with one of them moved out to allow for `bias`."""
        mean = np.asarray(self.mean)[None]
        (lower,), (upper,) = Prediction(mean, np.array([self.variance])).interval(level)
        if self._draws is not None:
            lower, upper = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2])
            # The bias scales with a total of one sign, and so cannot take a bound past zero.
            share = self.bias / self.mean if self._draws.min() * self._draws.max() > 0 else None
            moved = [a - (self.bias if share is None else share * a) for a in (lower, upper)]
            lower, upper = min(lower, moved[0]), max(upper, moved[1])
        return (lower, upper) if np.ndim(lower) else (float(lower), float(upper))


def total_of(
    family: Family,
    known: np.ndarray,
    eta: Prediction,
    joint: Posterior,
    weights: np.ndarray,
    recentred: Callable[[], np.ndarray],
) -> Total:
    """`eta` has the offset, and `joint` gives only the deviations from its mean.

    `recentred` gives the mean of eta with the posterior's skewness allowed for.
    """
    if family._is_additive and is_built_in(family):
        mean = weights @ eta.mean
        return Total(mean if mean.ndim else float(mean), float(joint._variance_of(weights)))
    mean, corrected = (
        weights @ predictive.moments(family, known, centre, eta.variance)[0]
        for centre in (eta.mean, recentred())
    )
    totals = []
    for key in jax.random.split(jax.random.key(0), _DRAWS // _DRAWS_AT_ONCE):
        deviations = joint.sample(key, _DRAWS_AT_ONCE) - joint.mean[:, None]
        totals.append(
            predictive.weighted_means(family, known, eta.mean[:, None] + deviations, weights)
        )
    draws = np.concatenate(totals)
    return Total(float(mean), float(draws.var(ddof=1)), float(mean - corrected), draws)
