"""Seasons and other cycles.

A fit's starting periods come from the periodogram, since the likelihood has too many peaks to climb
to them.
"""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, OnFeatures
from jaxchol._src.kernels.squared_exponential import SquaredExponential
from jaxchol._src.kernels.wrapper import floating

_WIDEST_RATIO = 1.4  # to the given period, so that its half and its double are left out
_BINS, _OVERSAMPLING = 16, 8  # for each cycle, and frequencies for each width of a peak
_FEWEST_CYCLES, _MOST_CYCLES = 2, 100_000


class Periodic(OnFeatures):
    r"""A kernel that repeats: with the variance $\sigma^2$, period $p$ and lengthscale $\ell$,

    $$\sigma^2 \exp \Big( -\frac{2}{\ell^2} \sum_d \sin^2 \frac{\pi (a_d - b_d)}{p_d} \Big).$$

    Args:
        period: One, or one for each coordinate, shape (D,). `fit` starts from it.
        lengthscale: In radians of the cycle: 1 allows about three bends in it.
        variance: The covariance at any whole number of periods.

    >>> jc.Periodic(period=12.0)([0.0], [6.0, 24.0]).round(4).tolist()
    [[0.1353, 1.0]]
    """

    period: ArrayLike
    lengthscale: ArrayLike = 1.0
    variance: ArrayLike = 1.0

    _positive: ClassVar[tuple[str, ...]] = ("period", "lengthscale", "variance")

    def coordinates(self, x: Array) -> Array:
        return self._lifted(floating(x))[1] / self.lengthscale

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        """It is a squared exponential on a circle."""
        angles = 2 * math.pi * (x / jnp.broadcast_to(self.period, x.shape) % 1)
        scales = {"lengthscale": self.lengthscale, "variance": self.variance}
        on_circle = SquaredExponential()._replace(**scales)
        return on_circle, jnp.hstack([jnp.cos(angles), jnp.sin(angles)])

    def _checked(self, x: ArrayLike) -> Self:
        if jnp.shape(self.period) not in ((), (x.shape[1],)):
            raise ValueError(
                f"period has shape {jnp.shape(self.period)}, but the points have {x.shape[1]} "
                "coordinates. Give one period, or one for each, or pick columns with OnColumns."
            )
        if jnp.ndim(self.lengthscale) or jnp.ndim(self.variance):
            raise ValueError("A Periodic's lengthscale and variance must each be one number.")
        return self._with_positives()

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        return self._replace(variance=variance)


def at_strongest_period(y: np.ndarray, cycle: Periodic, x: np.ndarray) -> Periodic:
    """With the strongest cycle of y (N,) near its own period, along each column of x."""
    periods = np.broadcast_to(cycle.period, x.shape[1])
    found = [_strongest(times, y, period) for times, period in zip(x.T, periods, strict=True)]
    return cycle._replace(period=np.array(found) if np.ndim(cycle.period) else found[0])


def _strongest(times: np.ndarray, y: np.ndarray, period: float) -> float:
    """The period itself if it lies on that peak already."""
    cycles = np.ptp(times) / period
    if not _FEWEST_CYCLES <= cycles <= _MOST_CYCLES:
        return period
    bins = ((times - times.min()) * (_BINS / period)).astype(int)
    counts, sums = np.bincount(bins).astype(float), np.bincount(bins, y - y.mean())
    # Less a running mean, since a trend would leak into every frequency.
    weights, totals = scipy.ndimage.gaussian_filter1d([counts, sums], _BINS / 2)
    sums -= counts * totals / np.where(weights > 0, weights, 1)
    length = scipy.fft.next_fast_len(_OVERSAMPLING * len(sums))
    ratios = _BINS * scipy.fft.rfftfreq(length)  # of each frequency to the given one
    is_near = (ratios > 1 / _WIDEST_RATIO) & (ratios < _WIDEST_RATIO)
    ratio = ratios[np.argmax(np.abs(scipy.fft.rfft(sums, length)) * is_near)] or 1.0
    return period if abs(ratio - 1) * cycles < 0.25 else period / ratio
