"""The built-in families' distribution functions given eta, in NumPy.

A value y is written as a threshold u on the link scale, such as log(y), so that P(Y <= y | eta)
falls from 1 to 0 as eta passes u.
"""

import abc
import functools
import math

import numpy as np
import scipy

from jaxchol._src.families import additive, binary, positive, proportions
from jaxchol._src.families.base import Family

Values = np.ndarray
Drop = tuple[Values | float, Values | float]  # an eta at which the function falls, and how widely

_LEAST_LOG, _MOST_LOG = -745.0, 690.0  # of a float, and of one that SciPy's functions still take


class Law(abc.ABC):
    """`trials` is what the family knows of each row, which only a binomial reads."""

    is_shifted = False  # whether adding to eta adds as much to the threshold of a draw
    least, most = _LEAST_LOG, _MOST_LOG  # thresholds; beyond them y is 0, or infinite

    @abc.abstractmethod
    def cdf(self, u: Values, eta: Values, trials: Values) -> Values: ...

    @abc.abstractmethod
    def drops(self, u: Values, trials: Values) -> list[Drop]: ...

    def value(self, u: Values, trials: Values) -> Values:
        return np.where(u <= self.least, 0, np.where(u >= self.most, np.inf, np.exp(u)))


class Counts(Law):
    """Whole numbers from 0."""

    def threshold(self, y: Values, trials: Values) -> Values:
        return np.log1p(y)

    def value(self, u: Values, trials: Values) -> Values:
        return np.expm1(u)

    def largest(self, trials: Values) -> Values:
        return np.full_like(trials, np.inf)


class _Poisson(Counts):
    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        return scipy.special.gammaincc(np.rint(np.exp(u)), np.exp(eta))

    def drops(self, u: Values, trials: Values) -> list[Drop]:
        return [(u, np.exp(-u / 2))]


class _NegativeBinomial(Counts):
    def __init__(self, size: float) -> None:
        self.size = size

    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        excess = np.maximum(u - 60, 0)  # of such counts only the ratio to the mean matters
        failure = scipy.special.expit(math.log(self.size) - eta + excess)
        return scipy.special.betainc(self.size, np.rint(np.exp(u - excess)), failure)

    def drops(self, u: Values, trials: Values) -> list[Drop]:
        width = np.sqrt(np.exp(-u) + 1 / self.size)
        return [(u + min(math.log(self.size), 0), np.minimum(width, 1))]


class _Binomial(Counts):
    def __init__(self, link: str) -> None:
        special, self.is_logit = scipy.special, link == "logit"
        self.link = special.logit if self.is_logit else special.ndtri
        self.probability = special.expit if self.is_logit else special.ndtr

    def threshold(self, y: Values, trials: Values) -> Values:
        is_low = 2 * y < trials  # each end keeps its digits
        u = self.link(np.where(is_low, y + 1, trials - y) / (trials + 1))
        return np.where(is_low, u, -u)

    def value(self, u: Values, trials: Values) -> Values:
        return self.probability(u) * (trials + 1) - 1

    def largest(self, trials: Values) -> Values:
        return trials

    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        y = np.rint(self.value(u, trials))
        return scipy.special.betainc(trials - y, y + 1, self.probability(-eta))

    def drops(self, u: Values, trials: Values) -> list[Drop]:
        variance = self.probability(u) * self.probability(-u)
        slope = variance if self.is_logit else np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
        return [(u, np.minimum(np.sqrt(variance / (trials + 1)) / slope, 1))]


class _Gamma(Law):
    is_shifted = True

    def __init__(self, shape: float) -> None:
        self.shape = shape

    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        return _gamma_cdf(self.shape, math.log(self.shape) + u - eta)

    def drops(self, u: Values, trials: Values) -> list[Drop]:
        return [(u + min(math.log(self.shape), 0), min(self.shape**-0.5, 1))]


class _Beta(Law):
    least = -_MOST_LOG

    def __init__(self, precision: float) -> None:
        self.precision = precision

    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        side, expit = np.where(u > 0, -1, 1), scipy.special.expit  # each end keeps its digits
        shapes = (self.precision * expit(sign * eta) for sign in (side, -side))
        return (u > 0) + side * scipy.special.betainc(*shapes, expit(side * u))

    def drops(self, u: Values, trials: Values) -> list[Drop]:
        # Once a shape is below 1, the draws lie far nearer to that end than their mean does.
        at = np.sign(u) * np.minimum(np.abs(u), np.log1p(self.precision * np.abs(u)))
        return [(at, np.minimum(2 * np.cosh(at / 2) / math.sqrt(self.precision), 1))]

    def value(self, u: Values, trials: Values) -> Values:
        return np.where(u <= self.least, 0, scipy.special.expit(u))


class _StudentT(Law):
    is_shifted = True

    def __init__(self, df: float, scale: float) -> None:
        self.df, self.scale = df, scale

    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        return scipy.special.stdtr(self.df, (u - eta) / self.scale)

    def drops(self, u: Values, trials: Values) -> list[Drop]:
        return [(u, self.scale * min(math.sqrt(self.df) / 2, 1))]

    def value(self, u: Values, trials: Values) -> Values:
        return u


def _gamma_cdf(shape: Values | float, log_x: Values) -> Values:
    """With a small shape, much of the mass lies where x itself underflows."""
    leading = np.exp(shape * np.minimum(log_x, 0) - scipy.special.gammaln(shape + 1))
    return np.where(log_x < -40, leading, scipy.special.gammainc(shape, np.exp(log_x)))


_REACH = 16.0  # in the log of an expected number of events: below it is none, above it is normal
_ROW_STEP, _COLUMN_STEP, _COLUMNS = 0.04, 0.04, 200  # of the table; columns on each side


class _Tweedie(Law):
    """Each value is a long sum, so they come from a table that serves every dispersion.

    Its arguments are the logs of the expected numbers of events, at the means y and exp(eta).
    """

    def __init__(self, power: float, dispersion: float) -> None:
        self.power, self.below = power, 2 - power
        self.log_unit = math.log(dispersion * self.below)
        self.least = (self.log_unit - _REACH) / self.below

    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        at_y, (step, table) = self.below * u - self.log_unit, _tweedie_table(self.power)
        column = np.arcsinh(self.below * (eta - u) / _tweedie_width(at_y, self.power))
        row = np.arcsinh(np.clip(at_y, -_REACH, _REACH)) / step + len(table) // 2
        places = row, np.clip(column / _COLUMN_STEP + _COLUMNS, 0, 2 * _COLUMNS)
        probits = scipy.ndimage.map_coordinates(table, places, prefilter=False, mode="mirror")
        return scipy.special.ndtr(probits)

    def drops(self, u: Values, trials: Values) -> list[Drop]:
        width = _tweedie_width(self.below * u - self.log_unit, self.power) / self.below
        return [(u, width), (self.log_unit / self.below, 1 / self.below)]  # and that of the zeros


def _tweedie_width(at_y: Values, power: float) -> Values:
    return np.minimum(np.sqrt((2 - power) * np.exp(-at_y)), 2 - power)


@functools.lru_cache(4)
def _tweedie_table(power: float) -> tuple[float, Values]:
    """The step of its rows, and the cubic spline of the distribution function's probit."""
    shape = (2 - power) / (power - 1)
    step = _ROW_STEP * min(2.5 / math.sqrt(shape), 1)  # near a Poisson, the amounts form lumps
    half = math.ceil(math.asinh(_REACH) / step) + 4
    gaps = np.sinh(_COLUMN_STEP * np.arange(-_COLUMNS, _COLUMNS + 1))
    rows = np.sinh(step * np.arange(-half, half + 1))
    table = [_tweedie_cdf(at_y, gaps * _tweedie_width(at_y, power), shape) for at_y in rows]
    probits = scipy.special.ndtri(np.clip(table, 1e-13, 1 - 1e-13))
    return step, scipy.ndimage.spline_filter(probits, mode="mirror")


def _tweedie_cdf(at_y: float, gaps: Values, shape: float) -> Values:
    """The sum over the number j of events. Where it is wide, every so many terms give it."""
    deviance = math.exp(at_y) * (np.expm1(gaps) + shape * np.expm1(-gaps / shape))
    result, is_open = np.where(gaps < 0, 1.0, 0.0), deviance < 35
    gaps = gaps[is_open, None]
    events, count = np.exp(at_y + gaps), math.ceil(64 * math.sqrt(1 + shape))
    stride = np.maximum(np.floor(np.sqrt(events / (1 + shape)) / 2), 1)
    j = np.maximum(np.rint(events) - stride * (count // 2), 0) + stride * np.arange(count)
    weights = scipy.special.softmax(j * (at_y + gaps) - scipy.special.gammaln(j + 1), axis=1)
    log_x = np.broadcast_to(math.log(shape) + at_y - gaps / shape, j.shape)
    terms, matters = np.where(j == 0, 1.0, 0.0), (j > 0) & (weights > 1e-16)
    terms[matters] = _gamma_cdf(shape * j[matters], log_x[matters])
    result[is_open] = (weights * terms).sum(axis=1)
    return result


class _Bernoulli(_Binomial):
    def cdf(self, u: Values, eta: Values, trials: Values) -> Values:
        return self.probability(-eta)

    def largest(self, trials: Values) -> Values:
        return np.ones_like(trials)


def law_of(family: Family) -> Law:
    match family:
        case positive.Poisson():
            return _Poisson()
        case positive.NegativeBinomial():
            return _NegativeBinomial(float(family.concentration))
        case positive.Gamma():
            return _Gamma(float(family.concentration))
        case positive.Tweedie():
            return _Tweedie(float(family.power), float(family.dispersion))
        case binary.Bernoulli():
            return _Bernoulli(family.link)
        case binary.Binomial():
            return _Binomial(family.link)
        case proportions.Beta():
            return _Beta(float(family.precision))
        case additive.StudentT():
            return _StudentT(float(family.df), float(family.scale))
    raise ValueError(f"The quantiles of the {type(family).__name__} family are not known.")
