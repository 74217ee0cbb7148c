"""Starting periods from the periodogram. The likelihood has too many peaks to climb to them."""

import numpy as np
import scipy

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.derived.terms import with_each
from jaxchol._src.kernels.periodic import Periodic

_WIDEST_RATIO = 1.4  # to the given period, so that its half and its double are left out
_BINS, _OVERSAMPLING = 16, 8  # for each cycle, and frequencies for each width of a peak
_FEWEST_CYCLES, _MOST_CYCLES = 2, 100_000


def with_strongest_periods(kernel: Kernel, x: ArrayLike, y: np.ndarray) -> Kernel:
    """Each `Periodic` in it moves to the strongest cycle of y (N,) near its own period."""

    def moved(cycle: Periodic, x: np.ndarray) -> Kernel:
        periods = np.broadcast_to(cycle.period, x.shape[1])
        found = [_strongest(times, y, period) for times, period in zip(x.T, periods, strict=True)]
        return cycle._replace(period=np.array(found) if np.ndim(cycle.period) else found[0])

    return with_each(Periodic, moved, kernel, x)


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
