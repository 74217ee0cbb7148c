"""The inverse of the covariance of Gaussian data: from the sites' to the rows', and with groups."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxchol._src.kernels.field import Field
from jaxchol._src.models.specification.specification import Specification

_MOST_AT_ONCE = 2**22  # numbers in a batch of columns


class Precision(NamedTuple):
    diagonal: Callable[[], np.ndarray]
    times: Callable[[np.ndarray], np.ndarray]  # of several columns


class Pooled(NamedTuple):
    """Rows at one site, as their mean by precision."""

    field: Field  # of the S sites, with the noise of those means
    site_of_row: np.ndarray  # (N,)
    shares: np.ndarray  # (N,): of each row in its site's mean

    def means(self, values: np.ndarray) -> np.ndarray:
        """From (N, R) to (S, R)."""
        rows = np.arange(len(values))
        return scipy.sparse.csr_array((self.shares, (self.site_of_row, rows))) @ values

    def of_rows(self, of_sites: Precision, noise: np.ndarray) -> Precision:
        _, site, shares = self

        def times(values: np.ndarray) -> np.ndarray:
            means = self.means(values)
            return (
                shares[:, None] * of_sites.times(means)[site] + ((values - means[site]).T / noise).T
            )

        if len(site) == len(self.field.x):
            return of_sites
        return Precision(
            lambda: shares**2 * of_sites.diagonal()[site] + (1 - shares) / noise, times
        )


def pooled_by_site(rows: Field, first_at_site: np.ndarray) -> Pooled:
    n = len(rows.x)
    is_first = first_at_site == np.arange(n)
    if is_first.all():
        return Pooled(rows, first_at_site, np.ones(n))
    site, precisions = (is_first.cumsum() - 1)[first_at_site], np.broadcast_to(1 / rows.noise, n)
    totals = np.bincount(site, precisions)
    return Pooled(Field(rows.kernel, rows.x[is_first], 1 / totals), site, precisions / totals[site])


class GivenGroups:
    """The effects b in Z b + e, where e has the `precision`."""

    def __init__(self, model: Specification, precision: Precision) -> None:
        levels, factors = np.asarray(model.data.groups), model.data.grouping.factors
        rows, shape = np.indices(levels.shape)[0].ravel(), (len(levels), len(factors))
        self._indicators = scipy.sparse.csc_array(
            (np.ones(levels.size), (rows, levels.ravel())), shape
        )
        self._precision, spreads = precision, np.sqrt(model.group_variances)[factors]
        matrix = np.hstack(
            [self._totals(self._indicators[:, s].toarray()) for s in self._batches()]
        )
        self.root = spreads[:, None] * root_of(
            np.eye(len(matrix)) + spreads[:, None] * matrix * spreads
        )

    def effects(self, values: np.ndarray) -> np.ndarray:
        """Their mean (q, R) given each column."""
        return self.root @ (self.root.T @ self._totals(values))

    @property
    def marginal(self) -> Precision:
        """That of Z b + e."""
        (diagonal, times), indicators = self._precision, self._indicators

        def explained() -> np.ndarray:
            roots = (times(indicators @ self.root[:, s]) for s in self._batches())
            return np.sum([(root**2).sum(axis=1) for root in roots], axis=0)

        return Precision(
            lambda: diagonal() - explained(), lambda v: times(v - indicators @ self.effects(v))
        )

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return self._indicators.T @ self._precision.times(np.ascontiguousarray(values))

    def _batches(self) -> Iterator[slice]:
        n, q = self._indicators.shape
        size = max(_MOST_AT_ONCE // n, 8)
        return (slice(start, start + size) for start in range(0, q, size))


def root_of(precision: np.ndarray) -> np.ndarray:
    """A triangular R with R R' = inv(precision)."""
    factor = scipy.linalg.cholesky(precision, lower=True)
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0].T
