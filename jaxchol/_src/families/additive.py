"""Measurements that are eta plus an error."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr

from jaxchol._src.families.base import Family
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

_SCALES = np.linspace(0, 1, 96)  # nodes, for Student's t as a mixture of normals
_OUTLYING = 3  # ranges of the central 80% of y


def _log_normal(error: Array, variance: ArrayLike) -> Array:
    return -(error**2 / variance + jnp.log(2 * math.pi * variance)) / 2


class _Additive(Family):
    """The variance of the error does not depend on eta."""

    _is_additive: ClassVar[bool] = True

    def _linked(self, y: np.ndarray) -> np.ndarray:
        return y

    def _response(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        return mean, variance, self.moments(mean)[1]


class _Normal(_Additive):
    """The error is normal, so the uncertainty of eta adds to its variance, `noise`."""

    def _started(self, y: np.ndarray, variance: float) -> Self:
        return self._replace(noise=variance)

    def _log_evidence(self, y: Array, mean: Array, variance: Array) -> Array:
        return self._replace(noise=vars(self)["noise"] + variance).log_density(y, mean)


class Gaussian(_Normal):
    """Normal errors of variance noise + known_noise. The latter is one number or has shape (N,).

    >>> jc.families.Gaussian(noise=0.5).curvature(0.0, 0.0).item()
    2.0
    """

    noise: ArrayLike = 1.0
    known_noise: ArrayLike = 0.0

    _known: ClassVar[str | None] = "known_noise"

    def __post_init__(self) -> None:
        for name in ("noise", "known_noise"):
            checks.positive(name, getattr(self, name), or_zero=True)

    def log_density(self, y: Array, eta: Array) -> Array:
        return _log_normal(y - eta, self.noise + self.known_noise)

    def moments(self, eta: Array) -> tuple[Array, Array]:
        return eta, self.noise + self.known_noise + jnp.zeros_like(eta)

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        bad = (self.noise < 0) | (self.known_noise < 0) | (self.noise + self.known_noise <= 0)
        return [(bad, "must have some noise", "Exact values need no latent field.")]


class VaryingNoise(Gaussian):
    """Gives the coefficients of the logarithm of a fit's noise a place among its parameters."""

    noise_coefficients: ArrayLike = None

    _signed: ClassVar[tuple[str, ...]] = ("noise_coefficients",)


class Censored(_Normal):
    """Normal errors of variance `noise`. A y at or below `limit` says only that it is below that.

    The detection limit is one number, or has shape (N,). The moments are of an uncensored y.

    >>> round(jnp.exp(jc.families.Censored(limit=2.0).log_density(2.0, 2.0)).item(), 6)
    0.5
    """

    limit: ArrayLike
    noise: ArrayLike = 1.0

    _positive: ClassVar[tuple[str, ...]] = ("noise",)
    _known: ClassVar[str | None] = "limit"

    def log_density(self, y: Array, eta: Array) -> Array:
        is_below = y <= self.limit
        below = log_ndtr(jnp.where(is_below, self.limit - eta, 0) / jnp.sqrt(self.noise))
        return jnp.where(is_below, below, _log_normal(y - eta, self.noise))

    def moments(self, eta: Array) -> tuple[Array, Array]:
        return eta, self.noise + jnp.zeros_like(eta)


class StudentT(_Additive):
    """Errors with outliers: `scale` times Student's t with `df` degrees of freedom.

    An outlier's second derivative has the wrong sign, so the curvature is the Fisher information.

    >>> jc.families.StudentT(df=5.0, scale=1.0).curvature(9.0, 0.0).item()
    0.75
    """

    df: ArrayLike = 4.0
    scale: ArrayLike = 1.0

    _positive: ClassVar[tuple[str, ...]] = ("df", "scale")
    _limits: ClassVar[dict[str, tuple[float, float]]] = {"df": (1.0, 1000.0)}

    def log_density(self, y: Array, eta: Array) -> Array:
        width = self.df * self.scale**2
        constant = gammaln((self.df + 1) / 2) - gammaln(self.df / 2) - jnp.log(math.pi * width) / 2
        return constant - (self.df + 1) / 2 * jnp.log1p((y - eta) ** 2 / width)

    def curvature(self, y: Array, eta: Array) -> Array:
        return (self.df + 1) / ((self.df + 3) * self.scale**2) + jnp.zeros_like(eta)

    def moments(self, eta: Array) -> tuple[Array, Array]:
        return eta, self.scale**2 * self.df / jnp.maximum(self.df - 2 + jnp.zeros_like(eta), 0)

    def _linked(self, y: np.ndarray) -> np.ndarray:
        low, high = np.quantile(y, [0.1, 0.9])
        margin = _OUTLYING * (high - low or np.ptp(y))
        return np.where((y < low - margin) | (y > high + margin), np.median(y), y)

    def _started(self, y: np.ndarray, variance: float) -> Self:
        return self._replace(scale=variance**0.5)

    def _log_evidence(self, y: Array, mean: Array, variance: Array) -> Array:
        """The error is N(0, scale^2 / w), for w ~ Gamma(df / 2, df / 2). The sum is over log w.

        Unlike one over eta, it covers both peaks where y may or may not be an outlier.
        """
        half, error = self.df / 2, y - mean
        farthest = (jnp.abs(error) + 3 * jnp.sqrt(variance)) ** 2 / (self.df * self.scale**2)
        tail = 16 / (half + 0.5)  # the ends are where the gamma density has fallen by exp(-16)
        low, high = -jnp.log1p(farthest) - (2 * tail) ** 0.5 - tail, jnp.log1p(2 * tail**0.5 + tail)
        low, span = lax.stop_gradient((low, high - low))
        logs = low + span * _SCALES.astype(error.dtype)
        prior = half * (jnp.log(half) + logs - jnp.exp(logs)) - gammaln(half)
        terms = prior + _log_normal(error, variance + self.scale**2 * jnp.exp(-logs))
        return jax.nn.logsumexp(terms) + jnp.log(span / (len(_SCALES) - 1))
