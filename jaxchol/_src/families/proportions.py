"""Proportions that are measured, not counted."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, polygamma

from jaxchol._src.families.base import Family
from jaxchol._src.inputs.checks import ArrayLike


class Beta(Family):
    r"""Proportions strictly between 0 and 1, with mean $m = 1 / (1 + e^{-\eta})$.

    For a `precision` $\phi$, y is $\text{Beta}(m \phi, (1 - m) \phi)$, with variance
    $m (1 - m) / (1 + \phi)$. The second derivative can have the wrong sign, so the curvature is the
    Fisher information.

    >>> [moment.item() for moment in jc.families.Beta(precision=4.0).moments(0.0)]
    [0.5, 0.05]
    """

    precision: ArrayLike = 10.0

    _positive: ClassVar[tuple[str, ...]] = ("precision",)
    _limits: ClassVar[dict[str, tuple[float, float]]] = {"precision": (1e-4, 1e10)}

    def log_density(self, y: Array, eta: Array) -> Array:
        def side(eta: Array, log_share: Array) -> Array:
            log_shape = jnp.log(self.precision) + jax.nn.log_sigmoid(eta)
            shape = jnp.exp(log_shape)  # which may underflow, so its gamma function is shifted
            return (shape - 1) * log_share + log_shape - gammaln(1 + shape)

        return gammaln(1.0 * self.precision) + side(eta, jnp.log(y)) + side(-eta, jnp.log1p(-y))

    def curvature(self, y: Array, eta: Array) -> Array:
        yes, no = jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)
        trigammas = polygamma(1, 1 + self.precision * yes) + polygamma(1, 1 + self.precision * no)
        return yes**2 + no**2 + (self.precision * yes * no) ** 2 * trigammas

    def moments(self, eta: Array) -> tuple[Array, Array]:
        mean = jax.nn.sigmoid(eta)
        return mean, mean * jax.nn.sigmoid(-eta) / (1 + self.precision)

    def _linked(self, y: np.ndarray) -> np.ndarray:
        y = y.clip(*np.quantile(y, [0.05, 0.95]))  # the logit has long tails
        return np.log(y / (1 - y))

    def _started(self, y: np.ndarray, variance: float) -> Self:
        return self._replace(precision=1 / (variance * np.mean(y * (1 - y))))

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        at_an_end = (
            "For counts out of a total, use Binomial. If it was rounded, move it inwards by half "
            "the rounding step. If it is a true 0 or 1, fit whether that occurs with Bernoulli, "
            "and the other rows with Beta."
        )
        return [
            ((y < 0) | (y > 1), "must lie between 0 and 1", "Divide percentages by 100."),
            ((y == 0) | (y == 1), "must not be exactly 0 or 1", at_an_end),
        ]
