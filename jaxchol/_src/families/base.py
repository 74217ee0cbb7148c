"""What every family is: a pytree with the log-density of one observation."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.closures import closed, is_real
from jaxchol._src.backend.module import Module
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

OfRow = Callable[[Array, Array, Array], Array]  # of y, eta and what is known of the row

_NODES = np.linspace(-12, 12, 601)  # in standard deviations


class Density(NamedTuple):
    """A family as it was when it was checked."""

    log: OfRow
    curvature: OfRow


class Family(Module):
    """The distribution of one observation y, given the latent value eta on the link scale.

    Subclasses are dataclasses and pytrees of their annotated fields, which `fit` estimates. One
    that starts positive stays so. Define `log_density`, and for `Model.predict_response` `moments`.

    >>> class Exponential(jc.families.Family):
    ...     def log_density(self, y, eta):
    ...         return -eta - y * jnp.exp(-eta)
    >>> Exponential().curvature(3.0, 0.0).item()
    3.0
    """

    _known: ClassVar[str | None] = None  # the field that holds data, one number or one a row
    _is_additive: ClassVar[bool] = False  # whether y is eta plus an error

    @abc.abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array:
        r"""$\log p(y \mid \eta)$ for two numbers. JAX must differentiate it thrice in eta."""

    def moments(self, eta: Array) -> tuple[Array, Array]:
        """The mean and the variance of y, for a number eta."""
        raise ValueError(
            f"{type(self).__name__} does not say what the mean and variance of y are. "
            "Give it a method moments(self, eta) that returns both."
        )

    def curvature(self, y: Array, eta: Array) -> Array:
        """The precision that y adds to eta: minus the second derivative, and at least zero."""
        bend = jax.grad(jax.grad(self.log_density, 1), 1)(y, eta)
        return jnp.where(bend > 0, 0, -bend)

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        """The rows that are outside the range, each time with the rule and some advice."""
        return []

    def _started(self, variance: float) -> Self:
        """Starting values for an additive error of this variance."""
        return self

    def _response(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """For a normal eta, the mean of y, and its variances between and within values of eta."""
        if self._is_additive:
            return mean, variance, self.moments(mean)[1]
        weights = jax.nn.softmax(-(_NODES**2) / 2)
        means, variances = jax.vmap(self.moments)(mean + jnp.sqrt(variance) * _NODES)
        overall = weights @ means
        return overall, weights @ (means - overall) ** 2, weights @ variances

    def _with_known(self, known: ArrayLike) -> Self:
        return self._replace(**{self._known: known}) if self._known else self

    def _parameters(self) -> Self:
        """Without what it knows of the rows, and with whole numbers as real ones."""
        return jax.tree.map(_real, self._with_known(None))

    def _density(self, dtype: np.dtype) -> Density:
        numbers = [jax.ShapeDtypeStruct((), dtype)] * 3
        parameters = jax.tree.map(lambda a: _as(dtype, a), self._parameters())._with_positives()
        return Density(*(closed(method, parameters, *numbers) for method in _METHODS))


def _real(leaf: ArrayLike) -> ArrayLike:
    return float(leaf) if type(leaf) is int else leaf


def _as(dtype: np.dtype, leaf: ArrayLike) -> ArrayLike:
    return checks.floats("family's parameter", leaf, dtype) if is_real(leaf) else leaf


def _of_row(method: str, family: Family, y: Array, eta: Array, known: Array) -> Array:
    value = jnp.asarray(getattr(family._with_known(known), method)(y, eta), eta.dtype)
    if value.shape != ():
        raise ValueError(
            f"family.{method} must return one number for one observation, but returns shape "
            f"{value.shape}. Each parameter of a built-in family is one number."
        )
    return value


_METHODS = [functools.partial(_of_row, method) for method in ("log_density", "curvature")]


def known_of(family: Family, y: ArrayLike) -> ArrayLike:
    """What the family knows of each row, shape () or (N,)."""
    if family._known is None:
        return np.zeros((), y.dtype)
    return checks.each_or_all(family._known, getattr(family, family._known), len(y), y.dtype)


def in_range(family: Family, y: ArrayLike, known: ArrayLike) -> ArrayLike:
    """The values y (N,), refused outside the family's range, or NaN there if they are traced."""
    for bad, rule, advice in family._with_known(known)._rules(y):
        if checks.is_traced(y, bad):
            y = y * jnp.where(bad, jnp.nan, 1)
        else:
            rule = f"{rule} for {type(family).__name__}"
            checks.refuse("y", y, np.broadcast_to(bad, y.shape), rule, advice)
    return y
