"""Counts and amounts, whose mean is exp(eta)."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxchol._src.families.base import Family
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

_TWEEDIE_TERMS = 48


class _LogLink(Family):
    """The variance of y is a sum of powers of its mean, so its moments have closed forms."""

    @abc.abstractmethod
    def _powers(self) -> list[tuple[ArrayLike, ArrayLike]]:
        """Each term's factor and exponent."""

    def moments(self, eta: Array) -> tuple[Array, Array]:
        return self._response(eta, jnp.zeros_like(eta))[::2]

    def _response(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        def expected(power: ArrayLike) -> Array:
            return jnp.exp(power * mean + power**2 * variance / 2)

        within: ArrayLike = sum(factor * expected(power) for factor, power in self._powers())
        return expected(1), expected(1) ** 2 * jnp.expm1(variance), within


class _Counts(_LogLink):
    _is_whole = True

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        advice = "For a rate, pass the count, and the logarithm of its exposure as offset."
        return [((y < 0) | (y % 1 != 0), "must be a whole number from 0", advice)]


class Poisson(_Counts):
    r"""Counts with mean and variance $e^\eta$.

    >>> jc.families.Poisson().log_density(0.0, 0.0).item()
    -1.0
    """

    def log_density(self, y: Array, eta: Array) -> Array:
        return y * eta - jnp.exp(eta) - gammaln(y + 1.0)

    def _powers(self) -> list[tuple[ArrayLike, ArrayLike]]:
        return [(1, 1)]


class NegativeBinomial(_Counts):
    r"""Counts with mean $m = e^\eta$ and variance $m + m^2 / \text{concentration}$.

    >>> jc.families.NegativeBinomial(concentration=2.0).moments(0.0)[1].item()
    1.5
    """

    concentration: ArrayLike = 2.0

    _positive: ClassVar[tuple[str, ...]] = ("concentration",)
    _limits: ClassVar[dict[str, tuple[float, float]]] = {"concentration": (1e-4, 1e6)}

    def log_density(self, y: Array, eta: Array) -> Array:
        size, odds = self.concentration, eta - jnp.log(self.concentration)
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1.0)
        return ways + y * jax.nn.log_sigmoid(odds) + size * jax.nn.log_sigmoid(-odds)

    def _powers(self) -> list[tuple[ArrayLike, ArrayLike]]:
        return [(1, 1), (1 / self.concentration, 2)]

    def _started(self, y: np.ndarray, variance: float) -> Self:
        excess = (y.var() - y.mean()) / (y.mean() or 1) ** 2  # over a Poisson's, in squared means
        return self._replace(concentration=1 / (variance * np.log1p(max(excess, 0.1))))


class Gamma(_LogLink):
    r"""Positive amounts with mean $m = e^\eta$ and variance $m^2 / \text{concentration}$.

    >>> jc.families.Gamma(concentration=4.0).moments(0.0)[1].item()
    0.25
    """

    concentration: ArrayLike = 2.0

    _positive: ClassVar[tuple[str, ...]] = ("concentration",)
    _limits: ClassVar[dict[str, tuple[float, float]]] = {"concentration": (1e-4, 1e6)}

    def log_density(self, y: Array, eta: Array) -> Array:
        size, scaled = self.concentration, jnp.log(self.concentration * y) - eta
        return size * scaled - jnp.exp(scaled) - jnp.log(y) - gammaln(size)

    def _powers(self) -> list[tuple[ArrayLike, ArrayLike]]:
        return [(1 / self.concentration, 2)]

    def _linked(self, y: np.ndarray) -> np.ndarray:
        return np.log(y.clip(np.quantile(y, 0.05)))  # the logarithm has a long lower tail

    def _started(self, y: np.ndarray, variance: float) -> Self:
        return self._replace(concentration=1 / variance)

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        return [(y <= 0, "must be positive", "For amounts with zeros, use Tweedie.")]


class Tweedie(_LogLink):
    r"""Amounts that may be zero, with mean $m = e^\eta$ and variance $\phi m^p$.

    It is a Poisson number of gamma amounts, for a `power` $p$ between 1 and 2 and a
    `dispersion` $\phi$.

    >>> jc.families.Tweedie(power=1.5, dispersion=1.0).log_density(0.0, 0.0).item()
    -2.0
    """

    power: ArrayLike = 1.5
    dispersion: ArrayLike = 1.0

    _positive: ClassVar[tuple[str, ...]] = ("power", "dispersion")
    _limits: ClassVar[dict[str, tuple[float, float]]] = {"power": (1.02, 1.98)}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.power) and not 1 < self.power < 2:
            raise ValueError(
                f"power must lie between 1 and 2, but is {self.power}. "
                "The limits are Poisson and Gamma."
            )

    def log_density(self, y: Array, eta: Array) -> Array:
        power = self.power * jnp.where((self.power > 1) & (self.power < 2), 1, jnp.nan)
        events = jnp.exp((2 - power) * eta) / (2 - power)
        amounts = y * jnp.exp((1 - power) * eta) / (power - 1)
        series = jnp.where(y > 0, self._log_series(jnp.where(y > 0, y, 1)), 0)
        return series - (events + amounts) / self.dispersion

    def _log_series(self, y: Array) -> Array:
        """The sum over the number j of events. Where it is wide, every so many terms give it."""
        below, above = 2 - self.power, self.power - 1
        shape, log_scale = below / above, jnp.log(self.dispersion)
        log_base = shape * (jnp.log(y / above) - log_scale) - jnp.log(below) - log_scale
        peak = y**below / (self.dispersion * below)
        stride = jnp.maximum(jnp.floor(jnp.sqrt(peak * above) / 1.2), 1)
        first = jnp.maximum(jnp.round(peak) - stride * (_TWEEDIE_TERMS // 2 - 2), 1)
        stride, first = lax.stop_gradient((stride, first))
        j = first + stride * jnp.arange(_TWEEDIE_TERMS, dtype=stride.dtype)
        terms = j * log_base - gammaln(j + 1) - gammaln(j * shape)
        return jax.nn.logsumexp(terms) + jnp.log(stride / y)

    def _powers(self) -> list[tuple[ArrayLike, ArrayLike]]:
        return [(self.dispersion, self.power)]

    def _linked(self, y: np.ndarray) -> np.ndarray | None:
        return np.log(y + y.mean() / 10) if y.any() else None

    def _started(self, y: np.ndarray, variance: float) -> Self:
        return self._replace(dispersion=variance * (y.mean() or 1) ** (2 - self.power))

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        return [(y < 0, "must not be negative", "Is that a code for missing data?")]
