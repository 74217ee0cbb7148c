"""Rows at one site, which tell the field no more than their precision-weighted mean does."""

from typing import NamedTuple

import jax
import numpy as np

from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs.checks import ArrayLike


class Pooling(NamedTuple):
    """N rows, split exactly into the means of S sites and the deviations, which are pure noise.

    It holds NumPy arrays unless the noise is traced. A row that is alone at its site has no
    deviation, so its `scales` and both `log_noises` are zero.
    """

    sites: ArrayLike  # (N,): each row's; -1 for padding
    shares: ArrayLike  # (N,): of each row in its site's mean
    scales: ArrayLike  # (N,): 1 / sqrt(noise), which whitens the deviations
    noise: ArrayLike  # (S,): of the means; 1 for a site without rows
    log_noises: tuple[ArrayLike, ArrayLike]  # (N,) and (S,)

    @classmethod
    def of(cls, sites: ArrayLike, noise: ArrayLike, count: int) -> "Pooling":
        """A row without noise decides its site, and two such give NaN."""
        xp = array_library(sites, noise)
        noise, is_row = xp.broadcast_to(noise, sites.shape), sites >= 0

        def of_own_site(values: ArrayLike) -> ArrayLike:
            return xp.where(is_row, _totals(values, sites, count)[sites], 1)

        sizes = _totals(xp.ones_like(sites), sites, count)
        is_pooled = is_row & (sizes[sites] > 1)
        own, tiny = xp.where(is_pooled, noise, 1), np.finfo(noise.dtype).eps ** 2
        are_exact = of_own_site((own == 0).astype(np.int32)) > 1
        precisions = 1 / xp.maximum(own / xp.where(are_exact, np.nan, of_own_site(own)), tiny)
        shares = xp.where(is_row, precisions / of_own_site(precisions), 0)
        pooled = xp.where(sizes > 0, _totals(shares**2 * noise, sites, count), 1)
        with np.errstate(divide="ignore"):
            log_noises = xp.log(own), xp.log(xp.where(sizes > 1, pooled, 1))
            return cls(sites, shares, xp.where(is_pooled, own**-0.5, 0), pooled, log_noises)

    @property
    def logdet(self) -> ArrayLike:
        """Of the deviations' covariance."""
        return self.log_noises[0].sum() - self.log_noises[1].sum()

    def totals(self, values: ArrayLike) -> ArrayLike:
        """A' values, from (N, R) to (S, R)."""
        return _totals(values, self.sites, len(self.noise))

    def means(self, values: ArrayLike) -> ArrayLike:
        return self.totals(self.shares[:, None] * values)

    def deviations(self, values: ArrayLike) -> ArrayLike:
        """Shape (N, R), at unit variance."""
        return self.scales[:, None] * (values - self.means(values)[self.sites])


def _totals(values: ArrayLike, sites: ArrayLike, count: int) -> ArrayLike:
    if array_library(values, sites) is not np:
        return jax.ops.segment_sum(values, sites, count)
    totals = np.zeros((count + 1, *values.shape[1:]), values.dtype)  # the last takes the padding
    np.add.at(totals, sites, values)
    return totals[:-1]
