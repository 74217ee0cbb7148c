"""A joint Gaussian distribution, as a sum of independent parts that each colour white noise."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled, is_outermost
from jaxchol._src.backend.padding import as_jax, pad_rows, round_up, unpadded
from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.backend.records import pytree
from jaxchol._src.factors import triangular, variances
from jaxchol._src.factors.low_rank import low_rank
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

_MOST_FOR_COVARIANCE = 20_000
_LEAST_TARGETS, _FEW_TARGETS = 128, 8192
_RIGHT_SIDES = 64  # solved at once


class Regressed(NamedTuple):
    """Each of M targets is a regression on data and on coarser targets, plus an innovation."""

    on_all: Triangle  # minus the weights, on the rows of [targets, data], with a unit diagonal
    on_targets: Triangle  # the same without the data
    scales: Array  # (M,): of the innovations, of which some may be zero
    sources: Array  # (M,): the first target at each one's place
    by_place: Array  # (M,): the targets, with near ones together

    def kriged(self, values: Array) -> Array:
        """The targets' mean, given values at the data."""
        return _kriged(self, values)

    @property
    def size(self) -> int:
        return len(self.scales)

    def coloured(self, white: Array) -> Array:
        return self._passed_down(triangular.scaled(self.scales, white))

    def variance(self, exact: bool) -> Array:
        if exact:
            return variances.exact(self.on_targets, self.scales)[self.sources]
        return variances.close(self.on_targets, self.scales, self.by_place, mesh=None)[self.sources]

    def _passed_down(self, innovations: Array) -> Array:
        return triangular.solve_transposed(self.on_targets, innovations)[self.sources]


class Inherited(NamedTuple):
    """What the targets inherit of the uncertainty of a latent field at the sites."""

    regressed: Regressed
    sites: Triangle  # a root of the field's posterior precision
    sketched: Array  # (M,): roughly, the variances

    @property
    def size(self) -> int:
        return len(self.sites.order)

    def coloured(self, white: Array) -> Array:
        return self.regressed.kriged(triangular.solve_transposed(self.sites, white))

    def variance(self, exact: bool) -> Array:
        return _exact_variance(self) if exact else self.sketched


class Weighted(NamedTuple):
    """R u for standard normal u: the coefficients, shared points and known levels, or all of it."""

    root: ArrayLike  # (M, size)

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def coloured(self, white: Array) -> Array:
        return jnp.tensordot(self.root, white, axes=1)

    def variance(self, exact: bool) -> Array:
        return (self.root**2).sum(axis=1)


class NewLevel(NamedTuple):
    """The effects of one factor's levels that no data have."""

    levels: Array  # (M,): each target's number among them
    scales: Array  # (M,): their standard deviation; zero for a target of a known level

    @property
    def size(self) -> int:
        return len(self.levels)

    def coloured(self, white: Array) -> Array:
        return triangular.scaled(self.scales, white[self.levels])

    def variance(self, exact: bool) -> Array:
        return self.scales**2


Part = Regressed | Inherited | Weighted | NewLevel


@pytree
class Posterior(KeepsPrecision):
    """The Gaussian distribution of the noise-free field at M targets, a pytree. See `posterior`.

    That of a `Model` gives NumPy arrays, unless it is traced.

    Attributes:
        mean: Shape (M,), or (M, r) for r right-hand sides.
    """

    mean: ArrayLike
    _parts: tuple[Part, ...]  # of the targets and any `padded_targets` after them

    def variance(self, *, exact: bool = False) -> ArrayLike:
        """The marginal variances (M,), in $O(M k)$ memory.

        Beyond 2,048 targets, terms too small to matter are dropped: the error is well under 2%,
        and the time near-linear in M. `exact` ones, and all derivatives, take $O(M^2 k)$.
        """
        return self._of_targets(sum(part.variance(exact) for part in self._parts))

    def covariance(self) -> ArrayLike:
        """The dense covariance matrix (M, M), for up to 20,000 targets."""
        if (m := len(self.mean)) > _MOST_FOR_COVARIANCE:
            raise ValueError(
                f"The covariance of {m} targets would take {8e-9 * m * m:.0f} GB. Use variance() "
                "or sample(), or fewer targets."
            )
        whole = _covariance(self._parts, jnp.eye(self._length, dtype=self.mean.dtype))
        return self._like_mean(unpadded(unpadded(whole, m).T, m))

    def logdet(self) -> ArrayLike:
        """The covariance's log-determinant; minus infinity if targets repeat or are known."""
        m = len(self.mean)
        match self._parts:
            case [Regressed() as field]:
                logdet = 2 * jnp.log(field.scales[:m]).sum()
            case [Regressed() as field, Weighted(root)]:
                scales = jnp.where(field.scales > 0, field.scales, jnp.inf)[:, None]
                white = triangular.multiply_transposed(field.on_targets, root) / scales
                logdet = 2 * jnp.log(field.scales[:m]).sum() + low_rank(white).logdet()
            case _:
                covariance = jnp.asarray(self.covariance())
                scales = jnp.diag(jnp.linalg.cholesky(covariance))  # NaN if it is singular
                is_regular = scales**2 > 16 * np.finfo(scales.dtype).eps * jnp.diag(covariance)
                logdet = 2 * jnp.log(jnp.where(is_regular, scales, 0)).sum()
        return self._like_mean(logdet)

    def sample(self, key: Array, count: int | None = None) -> ArrayLike:
        """A draw with the shape of `mean`, or `count` of them along a further last axis."""
        extra = () if count is None else (checks.count("count", count, least=1),)
        shape, dtype = self.mean.shape[1:] + extra, self.mean.dtype
        draws = self._of_targets(_drawn(self._parts, key, shape=shape, dtype=dtype))
        return draws + (self.mean[..., None] if extra else self.mean)

    def _covariance_with(self, weights: ArrayLike) -> ArrayLike:
        """Of each target with `weights @ field`."""
        column = pad_rows(weights, self._length, 0)[:, None]
        return self._of_targets(_covariance(self._parts, column))[:, 0]

    @property
    def _length(self) -> int:
        first = self._parts[0]
        return len(first.root) if isinstance(first, Weighted) else first.size

    def _of_targets(self, result: ArrayLike) -> ArrayLike:
        return self._like_mean(unpadded(result, len(self.mean)))

    def _like_mean(self, result: ArrayLike) -> ArrayLike:
        is_numpy = isinstance(self.mean, np.ndarray) and not checks.is_traced(result)
        return np.array(result)[()] if is_numpy else as_jax(result)


def padded_targets(rows: ArrayLike) -> ArrayLike:
    """With the last one repeated, so that a loop over regions of many sizes compiles for few."""
    m = len(rows)
    length = max(round_up(m, 1 if m <= _FEW_TARGETS else 8), _LEAST_TARGETS)
    return pad_rows(rows, length) if is_outermost() else rows


@compiled("shape", "dtype")
def _drawn(parts: tuple[Part, ...], key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    keys = jax.random.split(key, len(parts)) if parts[1:] else [key]
    whites = [jax.random.normal(keys[i], (p.size, *shape), dtype) for i, p in enumerate(parts)]
    return functools.reduce(jnp.add, (part.coloured(whites[i]) for i, part in enumerate(parts)))


@compiled()
def _kriged(part: Regressed, values: Array) -> Array:
    known = jnp.pad(values, [(part.size, 0)] + [(0, 0)] * (values.ndim - 1))
    return part._passed_down(-triangular.multiply_transposed(part.on_all, known))


def times_covariance(part: Part, b: Array) -> Array:
    white = jnp.zeros((part.size, b.shape[1]), b.dtype)
    return part.coloured(*jax.vjp(part.coloured, white)[1](b))


@compiled()
def _covariance(parts: tuple[Part, ...], b: Array) -> Array:
    """Times b (M, R), a few columns at a time, since each is as long as a latent field."""
    (m, count), width = b.shape, min(b.shape[1], _RIGHT_SIDES)
    blocks = pad_rows(b.T, count + -count % width, 0).reshape(-1, width, m)
    products = lax.map(lambda b: sum(times_covariance(part, b.T).T for part in parts), blocks)
    return lax.collapse(products, 0, 2)[:count].T


@compiled()
def _exact_variance(part: Inherited) -> Array:
    def of_block(start: Array) -> Array:
        units = jnp.eye(m, _RIGHT_SIDES, -start, part.sketched.dtype)
        return (units * times_covariance(part, units)).sum(axis=0)

    m = len(part.sketched)
    return lax.map(of_block, jnp.arange(0, m, _RIGHT_SIDES)).ravel()[:m]
