"""What a solver gives, and how repeated sites and weights with a normal prior are added to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.dense import inverse_root
from jaxchol._src.backend.devices import Devices
from jaxchol._src.conditioning.indicators import SparseRows
from jaxchol._src.conditioning.iterative import conjugate_gradients
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.factors.conjugate_gradient import Map
from jaxchol._src.factors.low_rank import low_rank
from jaxchol._src.inputs.checks import ArrayLike

_LEAST_FOR_LAPACK = 512  # levels: with fewer, its threads and the devices wait for each other


class Covariance(NamedTuple):
    """A matrix C (n, n), by a W with W'W = inv(C). It lives only inside a compiled stage.

    Whitened values are residuals, so their sums of squares lose no digits to cancellation.
    """

    logdet: Array
    whiten: Map  # from v (n, R) to W v, which may have more rows
    duals: Map  # from W v to inv(C) v
    # Z' inv(C) Z, where Z need not fill.
    sparse_gram: Callable[[SparseRows, Devices], Array] | None = None
    repaired: ArrayLike = 0  # pivots of an incomplete factor

    def solve(self, values: Array) -> Array:
        return self.duals(self.whiten(values))

    def gram(self, values: Array) -> Array:
        """values' inv(C) values."""
        white = self.whiten(values)
        return white.T @ white


def with_features(inner: Covariance, white_features: Array) -> Covariance:
    """C + F F', given W F (n', m): the shared points, with their weights integrated out."""
    if not (m := white_features.shape[1]):
        return inner
    update, of_inner = low_rank(white_features), inner.sparse_gram

    def sparse_gram(rows: SparseRows, mesh: Devices) -> Array:
        assert of_inner is not None
        explained = rows.transposed_times(inner.duals(white_features)) @ update.root
        return of_inner(rows, mesh) - explained @ explained.T

    return inner._replace(
        logdet=inner.logdet + update.logdet(),
        whiten=lambda values: update.misfit(inner.whiten(values)),
        duals=lambda white: inner.duals(white[:-m]),
        sparse_gram=of_inner and sparse_gram,
    )


def of_rows(sites: Covariance, pooling: Pooling) -> Covariance:
    """From the covariance of the sites' means to that of the rows."""
    n = len(pooling.sites)

    def whiten(values: Array) -> Array:
        return jnp.vstack([sites.whiten(pooling.means(values)), pooling.deviations(values)])

    def duals(white: Array) -> Array:
        of_means = pooling.shares[:, None] * sites.duals(white[:-n])[pooling.sites]
        return of_means + pooling.scales[:, None] * white[-n:]

    return Covariance(sites.logdet + pooling.logdet, whiten, duals, None, sites.repaired)


class Levels(NamedTuple):
    """The groups' effects Z D u beside the covariance C of the rows, for standard normal u."""

    rows: Covariance  # C
    indicators: SparseRows  # Z D
    gram: Array  # (q, q): D Z' inv(C) Z D
    logdet: Array  # of the precision of u given the data, I + gram
    covariance: Array  # (q, q): its inverse

    @classmethod
    def of(cls, rows: Covariance, indicators: SparseRows, gram: Array) -> "Levels":
        """The Gram matrix may be approximate. The result has first derivatives only."""
        held, unit = lax.stop_gradient(gram), jnp.eye(len(gram), dtype=gram.dtype)
        if len(gram) < _LEAST_FOR_LAPACK:
            root = inverse_root(unit + held)
        else:
            root = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(unit + held).T, unit)
        inverse = root @ root.T
        logdet = jnp.vdot(inverse, gram - held) - 2 * jnp.log(jnp.diag(root)).sum()
        return cls(rows, indicators, gram, logdet, inverse)

    def means(self, values: Array) -> Array:
        """Of u (q, R), given each column. They are exact whatever the `covariance`, and held."""

        def totals(values: Array) -> Array:
            return self.indicators.transposed_times(self.rows.solve(values))

        def times(u: Array) -> Array:
            return u + totals(self.indicators.times(u))

        def solve(values: Array) -> Array:
            return conjugate_gradients(times, lambda r: self.covariance @ r, totals(values))

        closed, constants = jax.closure_convert(solve, values)
        return closed(*lax.stop_gradient((values, *constants)))

    def integrated(self) -> Covariance:
        """C + Z D D Z'. Only its Gram matrices have derivatives, being stationary in u."""

        def whiten(values: Array) -> Array:
            u = self.means(values)
            return jnp.vstack([self.rows.whiten(values - self.indicators.times(u)), u])

        q, inner, logdet = self.indicators.width, self.rows, self.rows.logdet + self.logdet
        return Covariance(logdet, whiten, lambda w: inner.duals(w[:-q]), None, inner.repaired)
