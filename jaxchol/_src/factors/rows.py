"""The covariance of rows that may share sites: a field, by its sparse factor, plus their noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.devices import Devices
from jaxchol._src.factors import triangular
from jaxchol._src.factors.low_rank import LowRank, low_rank
from jaxchol._src.factors.shared import lone_columns
from jaxchol._src.factors.sweeps import gathered
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field


class Pooling(NamedTuple):
    """N rows split exactly into the means of S sites and the deviations, which are pure noise."""

    sites: Array  # (N,): each row's; -1 for padding
    shares: Array  # (N,): of each row in its site's mean
    scales: Array  # (N,): which whiten the deviations; zero for a row that is alone at its site
    noise: Array  # (S,): of the means
    logdet: Array  # of the deviations' covariance

    @classmethod
    def of(cls, sites: Array, precisions: Array, count: int) -> "Pooling":
        sizes = jax.ops.segment_sum(jnp.ones_like(sites), sites, count)
        totals = jnp.where(sizes > 0, jax.ops.segment_sum(precisions, sites, count), 1)
        shares = jnp.where(sites >= 0, precisions / gathered(totals, sites), 0)
        scales = jnp.where((sites >= 0) & (gathered(sizes, sites) > 1), jnp.sqrt(precisions), 0)
        logdet = jnp.log(totals).sum() - jnp.where(sites >= 0, jnp.log(precisions), 0).sum()
        return cls(sites, shares, scales, 1 / totals, logdet)

    def totals(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.sites, len(self.noise))

    def split(self, values: Array) -> tuple[Array, Array]:
        """The means (S, R), and the whitened deviations (N, R)."""
        means = self.totals(self.shares[:, None] * values)
        return means, self.scales[:, None] * (values - gathered(means, self.sites))


class RowCovariance(NamedTuple):
    """The means have the covariance inv(L') (I + U U') inv(L). Methods take arrays (N, R)."""

    pooling: Pooling
    matrix: Triangle  # L
    update: LowRank | None  # of any shared points

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        x: Array,
        pooling: Pooling,
        pattern: tuple[Array, Array, Array | None],
        mesh: Devices,
    ) -> "RowCovariance":
        """The pattern: each site's column (S, k + 1), or -1; their order; any shared points."""
        table, order, pivots = pattern
        field = Field(kernel, x, pooling.noise).less_shared(pivots)
        entries, _, features = lone_columns(field, x[:, :0], table, mesh)
        entries = entries.at[:, -1].add(table[:, -1] < 0)
        matrix = Triangle(order, table[order].at[:, -1].set(order), entries[order])
        return cls(pooling, matrix, None if pivots is None else low_rank(features))

    def logdet(self) -> Array:
        of_shared = self.update.logdet() if self.update else 0
        return self.pooling.logdet + of_shared - 2 * jnp.log(self.matrix.entries[:, -1]).sum()

    def gram(self, values: Array) -> Array:
        """values' inv(covariance) values."""
        means, deviations = self.pooling.split(values)
        white = triangular.multiply_transposed(self.matrix, means)
        white = self.update.misfit(white) if self.update else white
        return white.T @ white + deviations.T @ deviations

    def solve(self, values: Array) -> Array:
        (means, deviations), (sites, shares, scales, *_) = self.pooling.split(values), self.pooling
        white = triangular.multiply_transposed(self.matrix, means)
        duals = triangular.multiply(self.matrix, self.update.solve(white) if self.update else white)
        return shares[:, None] * gathered(duals, sites) + scales[:, None] * deviations

    def root_times(self, values: Array) -> Array:
        """An array whose Gram matrix is values' covariance values."""
        totals, (sites, shares, scales, *_) = self.pooling.totals(values), self.pooling
        solve = jax.vjp(lambda b: triangular.solve_transposed(self.matrix, b), totals)[1]
        (white,), deviations = solve(totals), values - shares[:, None] * gathered(totals, sites)
        parts = [white, deviations / jnp.where(scales > 0, scales, jnp.inf)[:, None]]
        return jnp.vstack([*parts, self.update.columns.T @ white] if self.update else parts)
