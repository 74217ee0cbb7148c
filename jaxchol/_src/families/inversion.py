"""Quantiles of an observation whose latent value is normal, by quadrature and a secant search."""

from collections.abc import Callable

import numpy as np
import scipy

from jaxchol._src.families.cumulative import Counts, Law, Values

_BATCH = 8192  # rows
_HERMITE = np.polynomial.hermite_e.hermegauss(16)
_LEGENDRE = np.polynomial.legendre.leggauss(4)
_SMOOTH = 1.5  # a drop so wide, in standard deviations of eta, needs no nodes of its own
_NORMAL_EDGES = np.array([-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8])
_DROP_EDGES = np.array([-20, -7, -3, -1, 1, 3, 7, 20])  # in its widths
_KNOTS = 512
_TOLERANCE = 1e-7  # in the probit of the probability
_TIE = 1e-12
_RESOLUTION = 1e-14  # of a threshold: a smaller move might be rounded away
_MOST_SECANTS, _MOST_STEPS = 8, 300


def quantile(law: Law, trials: Values, mean: Values, sd: Values, level: float) -> Values:
    """For rows (M,), and NaN where their mean or standard deviation is not finite."""
    result, rows = np.full(len(mean), np.nan), np.flatnonzero(np.isfinite(mean + sd))
    trials, mean, sd = trials[rows], mean[rows], sd[rows]
    with np.errstate(all="ignore"):
        if isinstance(law, Counts):
            result[rows] = _count(law, law.largest(trials), mean, sd, level)
        elif law.is_shifted:
            result[rows] = law.value(mean + _shift(law, sd, level), trials)
        else:
            result[rows] = law.value(_threshold(law, mean, sd, level, law.least, law.most), trials)
    return result


def _shift(law: Law, sd: Values, level: float) -> Values:
    """The threshold at a mean of zero. It is smooth in sd, so a spline serves many rows."""
    distinct, places = np.unique(sd, return_inverse=True)
    if len(distinct) <= _KNOTS:
        return _threshold(law, 0 * distinct, distinct, level, -np.inf, np.inf)[places]
    width = law.drops(np.zeros(1), np.zeros(1))[0][1]
    knots = np.linspace(np.arcsinh(sd.min() / width), np.arcsinh(sd.max() / width) + 0.1, _KNOTS)
    shifts = _shift(law, width * np.sinh(knots), level)
    return scipy.interpolate.CubicSpline(knots, shifts)(np.arcsinh(sd / width))


def _threshold(
    law: Law, mean: Values, sd: Values, level: float, least: float, most: float
) -> Values:
    def proposed(u: Values, low: Values, high: Values, rows: Values) -> tuple[Values, Values]:
        u = np.clip(u, least, most)
        return u, (u > low) & (u < high)

    return _search(law, 0 * mean, mean, sd, level, proposed, _TOLERANCE)


def _count(law: Counts, trials: Values, mean: Values, sd: Values, level: float) -> Values:
    """`trials` is the largest count, which is the answer unless a smaller one will do."""

    def proposed(u: Values, low: Values, high: Values, rows: Values) -> tuple[Values, Values]:
        n = trials[rows]
        least = np.where(np.isinf(low), 0, np.rint(law.value(low, n)) + 1)
        most = np.where(np.isinf(high), n, np.rint(law.value(high, n))) - 1
        y = np.clip(np.ceil(law.value(np.minimum(u, law.most), n)), least, most)
        u = law.threshold(y, n)
        return u, (least <= most) & (u > low) & (u < high)

    u = _search(law, trials, mean, sd, level, proposed, 0)
    return np.where(np.isinf(u), trials, np.rint(law.value(u, trials)))


def _search(
    law: Law,
    trials: Values,
    mean: Values,
    sd: Values,
    level: float,
    proposed: Callable[..., tuple[Values, Values]],
    tolerance: float,
) -> Values:
    """The least threshold that reaches the level, or infinity. Its probit is nearly linear in it.

    `proposed` moves a threshold to one that is allowed, and tells if that is still in the bracket.
    """
    result, rows, goal = np.empty(len(mean)), np.arange(len(mean)), scipy.special.ndtri(level)
    low, high = np.full(len(mean), -np.inf), np.full(len(mean), np.inf)
    reach = np.hypot(sd, law.drops(np.clip(mean, -30, 30), trials)[0][1])
    reach = np.where(reach > 0, reach, 1)  # how far the threshold moves for one unit of probit
    u, last, last_miss = mean + goal * reach, low * np.nan, low * np.nan
    for step in range(_MOST_STEPS):
        least_move = _RESOLUTION * np.abs(u)
        u, is_open = proposed(np.clip(u, low + least_move, high - least_move), low, high, rows)
        result[rows] = high
        state = rows, u, low, high, reach, last, last_miss
        rows, u, low, high, reach, last, last_miss = (a[is_open] for a in state)
        if not len(rows):
            break
        probability = _mixed_cdf(law, u, trials[rows], mean[rows], sd[rows])
        miss = scipy.special.ndtri(np.clip(probability, 1e-300, 1 - 1e-15)) - goal
        is_found = np.abs(miss) < tolerance
        low = np.where((miss < -_TIE) | is_found, u, low)
        high = np.where((miss >= -_TIE) | is_found, u, high)
        high = np.where(np.isnan(miss), np.nan, high)
        secant = (u - last) / (miss - last_miss)
        reach = np.where(secant > 0, np.minimum(secant, 10 * reach), reach * (10 if step else 1))
        last, last_miss, u = u, miss, u - miss * reach
        is_slow = step >= _MOST_SECANTS and step % 2 == 0
        should_halve = ((u <= low) | (u >= high) | is_slow) & np.isfinite(high - low)
        u = np.where(should_halve, (low + high) / 2, u)
    return result


def _mixed_cdf(law: Law, u: Values, trials: Values, mean: Values, sd: Values) -> Values:
    """P(Y <= y), where Y given eta may be far narrower or far wider than eta itself."""
    result = np.empty(len(u))
    drops = [((at - mean) / sd, width / sd) for at, width in law.drops(u, trials)]
    is_smooth = np.all([~(width < _SMOOTH) for _, width in drops], axis=0)
    for start in range(0, len(u), _BATCH):
        for smooth in True, False:
            rows = start + np.flatnonzero(is_smooth[start : start + _BATCH] == smooth)
            if smooth:
                z, weights = (np.tile(a, (len(rows), 1)) for a in _HERMITE)
            else:
                z, weights = _panels([(at[rows], width[rows]) for at, width in drops])
            values, is_used = np.zeros_like(z), weights > 0
            each = rows[np.nonzero(is_used)[0]]
            values[is_used] = law.cdf(u[each], mean[each] + sd[each] * z[is_used], trials[each])
            result[rows] = (weights * values).sum(axis=1) / weights.sum(axis=1)
    return result


def _panels(drops: list[tuple[Values, Values]]) -> tuple[Values, Values]:
    """Nodes and weights (M, Q) for a standard normal, on panels that narrow towards each drop."""
    count, end = len(drops[0][0]), _NORMAL_EDGES[-1]
    parts = [at[:, None] + width[:, None] * _DROP_EDGES for at, width in drops]
    edges = np.sort(np.hstack([np.tile(_NORMAL_EDGES, (count, 1)), *parts]).clip(-end, end))
    halves, (nodes, weights) = np.diff(edges)[..., None] / 2, _LEGENDRE
    z = edges[:, :-1, None] + halves * (1 + nodes)
    shape = count, z.shape[1] * len(nodes)
    return z.reshape(shape), (halves * weights * np.exp(-(z**2) / 2)).reshape(shape)
