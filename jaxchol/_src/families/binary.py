"""Successes among trials."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from jaxchol._src.families.base import Family
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

_LOG_PROBABILITY: dict[str, Callable] = {"logit": jax.nn.log_sigmoid, "probit": log_ndtr}


class _Linked(Family):
    """Its field `link` names the function that turns eta into a probability."""

    _static = ("link",)
    # Where the field separates the outcomes, the likelihood rises with its variance for ever.
    _most_variance = 500.0
    _is_whole = True

    def __post_init__(self) -> None:
        checks.choice("link", vars(self)["link"], *_LOG_PROBABILITY)


class Bernoulli(_Linked):
    r"""Presence: y is 1 with probability $1 / (1 + e^{-\eta})$, or $\Phi(\eta)$ by "probit".

    >>> jc.families.Bernoulli("probit").moments(0.0)[0].item()
    0.5
    """

    link: str = "logit"

    def log_density(self, y: Array, eta: Array) -> Array:
        return _LOG_PROBABILITY[self.link]((2 * y - 1) * eta)

    def moments(self, eta: Array) -> tuple[Array, Array]:
        yes, no = (jnp.exp(_LOG_PROBABILITY[self.link](side)) for side in (eta, -eta))
        return yes, yes * no

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        return [((y != 0) & (y != 1), "must be 0 or 1", "For several trials, use Binomial.")]


class Binomial(_Linked):
    """y successes in `trials`, one number or shape (N,), each as in `Bernoulli`.

    >>> [moment.item() for moment in jc.families.Binomial(trials=8).moments(0.0)]
    [4.0, 2.0]
    """

    trials: ArrayLike
    link: str = "logit"

    _known: ClassVar[str | None] = "trials"

    def log_density(self, y: Array, eta: Array) -> Array:
        log_probability, failures = _LOG_PROBABILITY[self.link], self.trials - y
        ways = gammaln(self.trials + 1.0) - gammaln(y + 1.0) - gammaln(failures + 1.0)
        return ways + y * log_probability(eta) + failures * log_probability(-eta)

    def moments(self, eta: Array) -> tuple[Array, Array]:
        mean, variance = Bernoulli(self.link).moments(eta)
        return self.trials * mean, self.trials * variance

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        bad = (y < 0) | (y > self.trials) | (y % 1 != 0) | (self.trials % 1 != 0)
        advice = "Pass counts, not proportions, and whole numbers of trials."
        return [(bad, "must be a whole number from 0 to trials", advice)]
