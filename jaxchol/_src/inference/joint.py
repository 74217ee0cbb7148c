"""A joint Gaussian distribution in which each target is a regression on coarser ones."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.factors import triangular, variances
from jaxchol._src.factors.low_rank import low_rank
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

_MOST_FOR_COVARIANCE = 20_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(KeepsPrecision):
    """The Gaussian distribution of the noise-free field at M targets, a pytree. See `posterior`.

    Attributes:
        mean: Shape (M,), or (M, r) for r right-hand sides.
    """

    mean: Array
    # U' (field - mean) has independent entries with these scales, of which some may be zero.
    _unit: Triangle
    _scales: Array
    _sources: Array  # (M,): the first target at each one's place
    _by_place: Array  # (M,): the targets, with near ones together

    def variance(self, *, exact: bool = False) -> Array:
        """The marginal variances (M,), in $O(M k)$ memory.

        Beyond 2,048 targets, terms too small to matter are dropped: the error is well under 2%,
        and the time near-linear in M. `exact` ones, and all derivatives, take $O(M^2 k)$.
        """
        arguments = self._unit, self._scales
        found = (
            variances.exact(*arguments) if exact else variances.close(*arguments, self._by_place)
        )
        return found[self._sources]

    def covariance(self) -> Array:
        """The dense covariance matrix (M, M), for up to 20,000 targets."""
        if (m := len(self._sources)) > _MOST_FOR_COVARIANCE:
            raise ValueError(
                f"The covariance of {m} targets would take {8e-9 * m * m:.0f} GB. Use variance() "
                "or sample(), or fewer targets."
            )
        root = self._coloured(jnp.eye(m, dtype=self.mean.dtype))
        return root @ root.T

    def logdet(self) -> Array:
        """The covariance's log-determinant; minus infinity if targets repeat or are known."""
        return 2 * jnp.log(self._scales).sum()

    def sample(self, key: Array, count: int | None = None) -> Array:
        """A draw with the shape of `mean`, or `count` of them along a further last axis."""
        extra = () if count is None else (checks.count("count", count, least=1),)
        draws = self._coloured(jax.random.normal(key, self.mean.shape + extra, self.mean.dtype))
        return draws + (self.mean[..., None] if extra else self.mean)

    def _variance_of(self, weights: ArrayLike) -> ArrayLike:
        """Of `weights @ field`."""
        return jnp.sum(jax.vjp(self._coloured, weights)[1](weights)[0] ** 2)

    def _coloured(self, white: Array) -> Array:
        scaled = triangular.scaled(self._scales, white)
        return triangular.solve_transposed(self._unit, scaled)[self._sources]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SharedPosterior(Posterior):
    """The covariance of what shared points leave, plus R R' for their weights' uncertainty."""

    _root: Array  # (M, m): R

    def variance(self, *, exact: bool = False) -> Array:
        return super().variance(exact=exact) + (self._root**2).sum(axis=1)

    def covariance(self) -> Array:
        return super().covariance() + self._root @ self._root.T

    def _variance_of(self, weights: ArrayLike) -> ArrayLike:
        return super()._variance_of(weights) + jnp.sum((weights @ self._root) ** 2)

    def logdet(self) -> Array:
        scales = jnp.where(self._scales > 0, self._scales, jnp.inf)[:, None]
        white = triangular.multiply_transposed(self._unit, self._root) / scales
        return super().logdet() + low_rank(white).logdet()

    def sample(self, key: Array, count: int | None = None) -> Array:
        field_key, weights_key = jax.random.split(key)
        draws = super().sample(field_key, count)
        white = jax.random.normal(weights_key, (self._root.shape[1], *draws.shape[1:]), draws.dtype)
        return draws + jnp.tensordot(self._root, white, axes=1)
