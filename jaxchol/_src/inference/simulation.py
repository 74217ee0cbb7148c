"""Joint distributions with the uncertainty of an estimated mean, or of a latent field."""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.factors import triangular
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.posterior import Regressions, solved
from jaxchol._src.inputs.checks import ArrayLike

_RIGHT_SIDES = 64  # solved at once


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrendPosterior(Posterior):
    """The field's covariance plus U U', in float64 and as NumPy arrays, like all of `Model`."""

    _trend_root: np.ndarray  # U, shape (M, p)

    def variance(self, *, exact: bool = False) -> ArrayLike:
        with jax.enable_x64(True):
            return np.asarray(super().variance(exact=exact)) + (self._trend_root**2).sum(axis=1)

    def covariance(self) -> ArrayLike:
        with jax.enable_x64(True):
            return np.asarray(super().covariance()) + self._trend_root @ self._trend_root.T

    def _variance_of(self, weights: ArrayLike) -> ArrayLike:
        return super()._variance_of(weights) + np.sum((weights @ self._trend_root) ** 2)

    def logdet(self) -> ArrayLike:
        with jax.enable_x64(True):
            field = float(super().logdet())
            if np.isinf(field):
                return field
            white = np.asarray(triangular.multiply_transposed(self._unit, self._trend_root))
        white = white / np.asarray(self._scales)[:, None]
        return field + np.linalg.slogdet(np.eye(white.shape[1]) + white.T @ white)[1]

    def sample(self, key: Array, count: int | None = None) -> ArrayLike:
        with jax.enable_x64(True):
            field_key, trend_key = jax.random.split(key)
            draws = np.asarray(super().sample(field_key, count))
            white = jax.random.normal(trend_key, (self._trend_root.shape[1], *draws.shape[1:]))
        return draws + np.tensordot(self._trend_root, np.asarray(white), axes=1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LatentPosterior(TrendPosterior):
    """The targets given the field at the sites, plus what they inherit of its uncertainty."""

    _regressions: Regressions
    _sites: Precision
    _sketch: np.ndarray  # (M, width), of what is inherited

    def variance(self, *, exact: bool = False) -> ArrayLike:
        if exact:
            inherited = np.concatenate([np.diag(c[start:]) for start, c in self._inherited()])
        else:
            inherited = (self._sketch**2).sum(axis=1)
        return super().variance(exact=exact) + inherited

    def covariance(self) -> ArrayLike:
        return super().covariance() + np.hstack([columns for _, columns in self._inherited()])

    def _variance_of(self, weights: ArrayLike) -> ArrayLike:
        inherited = _covariance_times(self._regressions, self._sites, weights[:, None])
        return super()._variance_of(weights) + weights @ np.asarray(inherited)[:, 0]

    def logdet(self) -> ArrayLike:
        is_repeated = (np.asarray(self._sources) != np.arange(len(self.mean))).any()
        return -np.inf if is_repeated else np.linalg.slogdet(self.covariance())[1]

    def sample(self, key: Array, count: int | None = None) -> ArrayLike:
        targets_key, sites_key = jax.random.split(key)
        draws = super().sample(targets_key, count)
        with jax.enable_x64(True):
            white = jax.random.normal(sites_key, (len(self._sites.pivots), *draws.shape[1:]))
            return draws + np.asarray(_passed_on(self._regressions, self._sites, white))

    def _inherited(self) -> Iterator[tuple[int, np.ndarray]]:
        """The columns of its covariance in blocks, each with the number of its first."""
        m = len(self.mean)
        for start in range(0, m, _RIGHT_SIDES):
            with jax.enable_x64(True):
                units = np.eye(m, _RIGHT_SIDES, -start)
                columns = np.asarray(_covariance_times(self._regressions, self._sites, units))
            yield start, columns[:, : m - start]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NewLevelsPosterior(Posterior):
    """Another distribution, plus the effects of levels that no data have."""

    _rest: Posterior
    _root: "scipy.sparse.csr_array"  # (M, new levels)

    @classmethod
    def of(cls, rest: Posterior, levels: np.ndarray, variances: np.ndarray) -> Posterior:
        """For the targets' levels (M, g), where negative ones are new."""
        rows, factors = np.nonzero(levels < 0)
        if not len(rows):
            return rest
        places = np.unique(levels[rows, factors] * len(variances) + factors, return_inverse=True)[1]
        entries, shape = (
            (variances[factors] ** 0.5, (rows, places)),
            (len(levels), places.max() + 1),
        )
        root = scipy.sparse.csr_array(entries, shape)
        return cls(rest.mean, None, None, None, None, rest, root)  # type: ignore[arg-type]

    def variance(self, *, exact: bool = False) -> ArrayLike:
        return self._rest.variance(exact=exact) + self._root.power(2).sum(axis=1)

    def covariance(self) -> ArrayLike:
        return self._rest.covariance() + self._root @ self._root.T

    def _variance_of(self, weights: ArrayLike) -> ArrayLike:
        return self._rest._variance_of(weights) + np.sum((weights @ self._root) ** 2)

    def logdet(self) -> ArrayLike:
        sign, logdet = np.linalg.slogdet(self.covariance())
        return logdet if sign > 0 else -np.inf

    def sample(self, key: Array, count: int | None = None) -> ArrayLike:
        rest_key, levels_key = jax.random.split(key)
        draws = self._rest.sample(rest_key, count)
        with jax.enable_x64(True):
            white = jax.random.normal(levels_key, (self._root.shape[1], draws[0].size))
        return draws + (self._root @ np.asarray(white)).reshape(draws.shape)


@compiled()
def _passed_on(regressions: Regressions, sites: Precision, white: Array) -> Array:
    """What white noise at the sites, shape (S, ...), adds at the targets."""
    order = jnp.arange(len(white), dtype=jnp.int32)[::-1]
    unit = Triangle.unit(order, sites.rows.T, sites.weights.T)
    innovations = triangular.scaled(sites.pivots**-0.5, white)
    return solved(regressions, triangular.solve_transposed(unit, innovations)).mean


@compiled()
def _covariance_times(regressions: Regressions, sites: Precision, b: Array) -> Array:
    passed_on = functools.partial(_passed_on, regressions, sites)
    return passed_on(*jax.vjp(passed_on, jnp.zeros((len(sites.pivots), b.shape[1])))[1](b))
