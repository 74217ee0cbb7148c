"""Quantiles of an observation whose latent value is normal, by quadrature and a root finder."""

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
_END = 6.0  # of the search: 1e87 standard deviations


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
    def miss(u: Values, trials: Values, mean: Values, sd: Values) -> Values:
        within = np.clip(u, least, most)  # it goes on rising beyond them, so there is a root
        return _excess(law, within, trials, mean, sd, level) + (u - within)

    return _root(miss, law, (0 * mean, mean, sd), level, _TOLERANCE)


def _count(law: Counts, trials: Values, mean: Values, sd: Values, level: float) -> Values:
    """`trials` is the largest count, which is the answer unless a smaller one will do."""

    def count(u: Values, trials: Values) -> Values:
        return np.minimum(np.abs(np.ceil(law.value(u, trials)).clip(0)), trials)  # never -0.0

    def excess(y: Values, trials: Values, mean: Values, sd: Values) -> Values:
        result, is_open = np.where(y < 0, -1.0, 1.0), (y >= 0) & (y < trials)
        y, trials, mean, sd = (a[is_open] for a in (y, trials, mean, sd))
        u = np.minimum(law.threshold(y, trials), law.most)
        result[is_open] = _excess(law, u, trials, mean, sd, level) + _TIE
        return result

    def miss(u: Values, *rows: Values) -> Values:
        """Zero wherever the count reaches the level and the one before it does not."""
        y = count(u, rows[0])
        result = excess(y, *rows)
        reaches = result > 0
        result[reaches] = excess(y[reaches] - 1, *(a[reaches] for a in rows)).clip(0)
        return result

    u = _root(miss, law, (trials, mean, sd), level, 0)
    return np.where(u > law.most, trials, count(u, trials))


def _root(miss: Callable, law: Law, rows: tuple, level: float, tolerance: float) -> Values:
    """The threshold at which `miss` rises through zero, for the rows' trials, mean and sd.

    The search runs over t, in probits from a normal law's answer. Its ends lie so far out that they
    need no quadrature, which halves the cost of finding a bracket first.
    """
    from scipy.optimize.elementwise import find_root  # slow to import, and seldom needed

    trials, mean, sd = rows
    reach = np.hypot(sd, law.drops(np.clip(mean, -30, 30), trials)[0][1]) + _TOLERANCE
    guess = mean + scipy.special.ndtri(level) * reach

    def threshold(t: Values, guess: Values, reach: Values) -> Values:
        return guess + reach * np.sinh(np.sinh(t))

    def miss_at(t: Values, guess: Values, reach: Values, *rows: Values) -> Values:
        return t if (np.abs(t) == _END).all() else miss(threshold(t, guess, reach), *rows)

    rows, tolerances = (guess, reach, *rows), {"fatol": tolerance, "xatol": 1e-14}
    found = find_root(miss_at, (-_END, _END), args=rows, tolerances=tolerances)
    return threshold(found.x, guess, reach)


def _excess(law: Law, u: Values, trials: Values, mean: Values, sd: Values, level: float) -> Values:
    """Of P(Y <= y) over the level, in probits, which are nearly linear in the threshold."""
    probability = np.clip(_mixed_cdf(law, u, trials, mean, sd), 1e-300, 1 - 1e-15)
    return scipy.special.ndtri(probability) - scipy.special.ndtri(level)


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
