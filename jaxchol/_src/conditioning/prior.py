"""The rows' covariance by whichever solver: the only module that tells the three apart."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.conditioning.covariance import Covariance, Levels, of_rows
from jaxchol._src.conditioning.indicators import SparseRows
from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.conditioning.solvers import dense, latent, response
from jaxchol._src.conditioning.solvers.response import SparseFactor
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.derived.grouped import ungrouped
from jaxchol._src.kernels.field import Field

_MOST_WEIGHT = 15  # of a column, in all; those of a fresh pattern are seldom over 10


class Prior(NamedTuple):
    """All of the covariance that does not depend on the noise, and so serves every round.

    Groups are either indicators in the layout, or else a term of the kernel on its points.
    """

    kernel: Kernel
    group_variances: ArrayLike  # (g,), for the layout's indicators
    layout: Layout
    factor: SparseFactor | Array | None  # the latent solver's factor, or the dense one's matrix

    @classmethod
    def of(cls, kernel: Kernel, layout: Layout, mesh: Devices) -> "Prior":
        """For a checked kernel, which is `Grouped` if there are groups."""
        variances = np.zeros(0)
        if layout.indicators is not None:
            kernel, variances = ungrouped(kernel)
        is_response = layout.table is not None and layout.slots is None
        factor = None if is_response else _without_noise(kernel, layout, mesh=mesh)
        return cls(kernel, variances, layout, factor)

    def prepared(self, noise: ArrayLike, has_inverse: bool = False) -> "Prior":
        """Call this before a stage takes the rows' `noise`, for the dense solver's sake.

        `has_inverse` is for a stage that differentiates in the kernel.
        """
        if self.layout.table is not None:
            return self
        sites = np.asarray(self.layout.sites)
        pooling = Pooling.of(sites, np.asarray(noise), sites.max() + 1)
        factor = dense.DenseFactor.of(self.factor, pooling.noise, has_inverse)
        return self._replace(layout=dataclasses.replace(self.layout, dense=factor))

    def covariance(self, noise: Array, mesh: Devices) -> Covariance:
        """Of the rows: the field, any groups, and the noise, which has shape () or (N,)."""
        if self.layout.indicators is not None:
            return self.levels(noise, False, mesh).integrated()
        pooling = self.pooling(noise)
        return of_rows(self._of_sites(pooling, mesh), pooling)

    def levels(self, noise: Array, is_exact: bool, mesh: Devices) -> Levels:
        """A latent field's Z' inv(C) Z takes a solve for each level, and only if it `is_exact`.

        Otherwise that matrix comes from the response solver, on the same pattern.
        """
        pooling, indicators = self.pooling(noise), self.layout.indicators
        assert indicators is not None
        sites, rows = self._of_sites(pooling, mesh), indicators.scaled(self.group_variances)
        means, sparse_gram = indicators.means(rows, pooling), sites.sparse_gram
        if self.layout.slots is not None and not is_exact:
            sparse_gram = response.covariance(self._with_noise(pooling, mesh)).sparse_gram
        gram = sparse_gram(means, mesh) if sparse_gram else sites.gram(means.dense())
        return Levels.of(of_rows(sites, pooling), rows, gram + _within(rows, means, pooling, mesh))

    def times(self, noise: Array, values: Array, mesh: Devices) -> Array:
        """The rows' covariance times values (N, R). It has forward derivatives."""
        pooling, indicators = self.pooling(noise), self.layout.indicators
        totals = pooling.totals(values)
        if self.layout.table is None:
            field = dense.times(self.kernel, self.layout.points, totals)
        elif isinstance(self.factor, SparseFactor):
            field = self.factor.times(totals)
        else:
            field = self._with_noise(pooling, mesh).times(totals) - pooling.noise[:, None] * totals
        product = field[pooling.sites] + noise.reshape(-1, 1) * values
        if indicators is None:
            return product
        rows = indicators.scaled(self.group_variances)
        return product + rows.times(rows.transposed_times(values))

    def pooling(self, noise: Array) -> Pooling:
        return Pooling.of(self.layout.sites, noise, len(self.layout.points))

    def latent(self, pooling: Pooling) -> latent.Latent:
        table, slots = self.layout.table, self.layout.slots
        assert isinstance(self.factor, SparseFactor) and table is not None and slots is not None
        return latent.Latent.of(self.factor.lower, slots, pooling.noise, table[:, -1] >= 0)

    def is_stale(self) -> Array:
        """Whether the points have moved so far from the order that an incomplete factor fails.

        In a maximin order, a column's neighbours are no nearer to each other than to it. Once two
        are, it extrapolates from them with large weights, whose products that factor drops.
        """
        assert isinstance(self.factor, SparseFactor)
        kernel, points, (_, table, entries) = self.kernel, self.layout.points, self.factor.lower
        if self.layout.is_exact or kernel._outputs(points.shape[1]):
            return jnp.zeros((), bool)
        weights = jnp.abs(entries[:, :-1]).sum(axis=1) / entries[:, -1]
        rows = table[jnp.argmax(weights)]
        places, is_row = kernel.coordinates(points[rows]), rows >= 0
        is_pair = is_row[:, None] & is_row[None] & ~jnp.eye(len(rows), dtype=bool)
        gaps = jnp.where(is_pair, jnp.linalg.norm(places[:, None] - places[None], axis=2), jnp.inf)
        return (weights.max() > _MOST_WEIGHT) & (gaps.min() < gaps[-1].min() / 2)

    def _of_sites(self, pooling: Pooling, mesh: Devices) -> Covariance:
        if isinstance(self.factor, SparseFactor):
            return latent.covariance(self.factor, self.latent(pooling), self.layout.is_held)
        if self.factor is None:
            return response.covariance(self._with_noise(pooling, mesh))
        assert self.layout.dense is not None
        return dense.covariance(self.layout.dense, self.factor, pooling.noise)

    def _with_noise(self, pooling: Pooling, mesh: Devices) -> SparseFactor:
        field = Field(self.kernel, self.layout.points, pooling.noise)
        return SparseFactor.of(field.less_shared(self.layout.shared), self.layout.table, mesh)


@compiled("mesh", work="chunks")
def _without_noise(kernel: Kernel, layout: Layout, mesh: Devices) -> SparseFactor | Array:
    if layout.table is None:
        return dense.times(kernel, layout.points)
    field = latent.noise_free(kernel, layout.points, layout.is_exact, layout.shared)
    return SparseFactor.of(field, layout.table, mesh)


@compiled("mesh", work="chunks")
def solve_sites(prior: Prior, noise: Array, values: Array, mesh: Devices) -> Array:
    """inv(C) values (S, R), for the sparse covariance C of the sites' means."""
    return prior._of_sites(prior.pooling(noise), mesh).solve(values)


def _within(rows: SparseRows, means: SparseRows, pooling: Pooling, mesh: Devices) -> Array:
    """The Gram matrix of the rows' whitened deviations from their sites' means."""

    def gram(matrix: SparseRows, scales: Array) -> Array:
        return matrix.gram(scales[:, None], jnp.arange(len(scales), dtype=np.int32)[:, None], mesh)

    precisions = pooling.totals(pooling.scales**2)
    scales = jnp.where(precisions > 0, jnp.sqrt(jnp.where(precisions > 0, precisions, 1)), 0)
    return gram(rows, pooling.scales) - gram(means, scales)
