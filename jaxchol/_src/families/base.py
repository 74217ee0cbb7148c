"""What every family is: a pytree with the log-density of one observation."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend import edition
from jaxchol._src.backend.closures import closed, is_real
from jaxchol._src.backend.module import Module
from jaxchol._src.backend.padding import array_library
from jaxchol._src.families.quadrature import log_integral
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

OfRow = Callable[[Array, Array, Array], Array]  # of y, eta and what is known of the row

_ROUNDING = 1e-6  # of float32, after a few operations
_NODES = np.linspace(-12, 12, 601)  # in standard deviations
_FEW_NODES, _MANY_NODES = 33, 161  # for the evidence: of smooth densities, and of any other


class Density(NamedTuple):
    """A family as it was when it was checked."""

    log: OfRow
    curvature: OfRow


class Family(Module):
    """The distribution of one observation y, given the latent value eta on the link scale.

    Subclasses are dataclasses and pytrees of their annotated fields, which `fit` estimates.
    Define `log_density`, and for `Model.predict_response` `moments`.
    With a new `log_density`, a subclass gets neither a built-in's `moments` nor its `curvature`.

    >>> class Exponential(jc.families.Family):
    ...     def log_density(self, y, eta):
    ...         return -eta - y * jnp.exp(-eta)
    >>> Exponential().curvature(3.0, 0.0).item()
    3.0
    """

    _known: ClassVar[str | None] = None  # the field that holds data, one number or one a row
    _most_variance: ClassVar[float] = np.inf  # of eta, in a fit
    _is_additive: ClassVar[bool] = False  # whether y is eta plus an error
    _is_whole: ClassVar[bool] = False  # whether y and any trials are whole numbers

    @abc.abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array:
        r"""$\log p(y \mid \eta)$ for two numbers. JAX must differentiate it twice in eta."""

    def moments(self, eta: Array) -> tuple[Array, Array]:
        """The mean and the variance of y, for a number eta."""
        raise _without_moments(self)

    def curvature(self, y: Array, eta: Array) -> Array:
        """The precision that y adds to eta: minus the second derivative, and at least zero."""
        bend = jax.grad(jax.grad(self.log_density, 1), 1)(y, eta)
        return jnp.where(bend > 0, 0, -bend)

    def _rules(self, y: ArrayLike) -> list[tuple[ArrayLike, str, str]]:
        """The rows that are outside the range, each time with the rule and some advice."""
        return []

    def _rounded(self, values: ArrayLike) -> ArrayLike:
        """Counts that were computed, as from a share and a total, are whole only to rounding."""
        if not self._is_whole:
            return values
        xp = array_library(values)
        whole = xp.round(values)
        slack = xp.minimum(_ROUNDING * xp.maximum(whole, 1), 0.01)
        return xp.where(xp.abs(values - whole) <= slack, whole, values)

    def _linked(self, y: np.ndarray) -> np.ndarray | None:
        """A rough eta for each y, with any outliers drawn in; None if one y says too little."""
        return None

    def _started(self, y: np.ndarray, variance: float) -> Self:
        """Starting values, at which y scatters by about this variance on the link scale."""
        return self

    def _log_evidence(self, y: Array, mean: Array, variance: Array) -> Array:
        """The log-density of y where eta is normal, and integrated out."""
        count = _FEW_NODES if is_built_in(self) else _MANY_NODES
        return log_integral(lambda eta: _of_row("log_density", self, y, eta), mean, variance, count)

    def _response(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """For a normal eta, the mean of y, and its variances between and within values of eta."""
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
        methods = (functools.partial(_given, name) for name in ("log_density", "curvature"))
        return Density(*(_closed(method, self, dtype, 3) for method in methods))


def is_built_in(family: Family) -> bool:
    """Whether it is one of the library's families, with no method replaced."""
    return edition.owns(type(family)) and not edition.overridden(type(family))


def has_moments(family: Family) -> bool:
    """Whether it has `moments` that were written for its `log_density`."""
    return type(family).moments is not Family.moments and not _is_outdated(family, "moments")


def _is_outdated(family: Family, method: str) -> bool:
    """Whether a method is the library's, and so was not written for the user's `log_density`."""
    replaced = edition.overridden(type(family))
    author = next(cls for cls in type(family).__mro__ if method in vars(cls))
    return "log_density" in replaced and method not in replaced and edition.owns(author)


def _without_moments(family: Family) -> ValueError:
    return ValueError(
        f"{type(family).__name__} does not say what the mean and variance of y are under its "
        "log_density. Give it a method moments(self, eta) that returns both."
    )


def response_of(family: Family, dtype: np.dtype) -> Callable[..., tuple[Array, Array, Array]]:
    """`Family._response` as it is now, of eta's mean and variance and what is known of the row."""
    if not has_moments(family):
        raise _without_moments(family)
    return _closed(_response, family, dtype, 3)


def mean_of(family: Family, dtype: np.dtype) -> Callable[[Array, Array], Array]:
    """The mean of y, of eta and what is known of the row."""
    return _closed(_mean, family, dtype, 2)


def log_evidence_of(family: Family, dtype: np.dtype) -> Callable[..., Array]:
    return _closed(log_evidence, family, dtype, 4)


def log_evidence(family: Family, y: Array, mean: Array, variance: Array, known: Array) -> Array:
    """A closed form holds only for the density that it was written for."""
    cls = Family if _is_outdated(family, "_log_evidence") else type(family)
    return cls._log_evidence(family._with_known(known), y, mean, variance)


def _closed(function: Callable, family: Family, dtype: np.dtype, arguments: int) -> Callable:
    """A pytree for `function(family, *numbers)`, with the family as it is now."""
    numbers = [jax.ShapeDtypeStruct((), dtype)] * arguments
    parameters = jax.tree.map(lambda a: _as(dtype, a), family._parameters())._with_positives()
    return closed(function, parameters, *numbers, is_own=is_built_in(family))


def _mean(family: Family, eta: Array, known: Array) -> Array:
    return family._with_known(known).moments(eta)[0]


def _response(family: Family, mean: Array, variance: Array, known: Array) -> tuple[Array, ...]:
    """A closed form holds only for the moments that it was written for."""
    cls = Family if "moments" in edition.overridden(type(family)) else type(family)
    return cls._response(family._with_known(known), mean, variance)


def _real(leaf: ArrayLike) -> ArrayLike:
    is_number = isinstance(leaf, Array | np.ndarray | np.generic) and leaf.ndim == 0
    if type(leaf) is int or (is_number and jnp.issubdtype(leaf.dtype, jnp.integer)):
        return leaf.astype(float) if checks.is_traced(leaf) else float(leaf)
    return leaf


def _as(dtype: np.dtype, leaf: ArrayLike) -> ArrayLike:
    return checks.floats("family's parameter", leaf, dtype) if is_real(leaf) else leaf


def _given(method: str, family: Family, y: Array, eta: Array, known: Array) -> Array:
    return _of_row(method, family._with_known(known), y, eta)


def _of_row(method: str, family: Family, y: Array, eta: Array) -> Array:
    is_generic = method == "curvature" and _is_outdated(family, method)
    value = Family.curvature(family, y, eta) if is_generic else getattr(family, method)(y, eta)
    value = jnp.asarray(value, eta.dtype)
    if value.shape != ():
        raise ValueError(
            f"family.{method} must return one number for one observation, but returns shape "
            f"{value.shape}. Each parameter of a built-in family is one number."
        )
    return value


def known_of(family: Family, y: ArrayLike) -> ArrayLike:
    """What the family knows of each row, shape () or (N,)."""
    if family._known is None:
        return np.zeros((), y.dtype)
    known = checks.each_or_all(family._known, getattr(family, family._known), len(y), y.dtype)
    return family._rounded(known)


def in_range(family: Family, y: ArrayLike, known: ArrayLike) -> ArrayLike:
    """The values y (N,), refused outside the family's range, or NaN there if they are traced."""
    y = family._rounded(y)
    for bad, rule, advice in family._with_known(known)._rules(y):
        if checks.is_traced(y, bad):
            y = y * jnp.where(bad, jnp.nan, 1)
        else:
            rule = f"{rule} for {type(family).__name__}"
            checks.refuse("y", y, np.broadcast_to(bad, y.shape), rule, advice)
    return y
