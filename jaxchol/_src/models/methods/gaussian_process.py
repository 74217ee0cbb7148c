"""The process given Gaussian data, by a sparse factor with or without shared points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jax.sharding import Mesh

from jaxchol._src.backend.padding import inverse
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.factor import Factor
from jaxchol._src.factors.shared import whitened
from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.inference.passes.gaussian_stages import LEAST_NOISE
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.shared import KrigingData, with_shared
from jaxchol._src.kernels.base import checked, of_rows, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.process import LEAST_PRECISION_LEFT, ConditionedProcess
from jaxchol._src.models.methods.weights import Block
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.thin import selected
from jaxchol._src.selection.pivots import pick_pivots


class Pooled(NamedTuple):
    """Rows at one site, as their mean by precision."""

    field: Field  # of the S sites, with the noise of those means
    site_of_row: np.ndarray  # (N,)
    shares: np.ndarray  # (N,): of each row in its site's mean

    def means(self, values: np.ndarray) -> np.ndarray:
        """From (N, R) to (S, R)."""
        rows = np.arange(len(values))
        return scipy.sparse.csr_array((self.shares, (self.site_of_row, rows))) @ values


class Precision(NamedTuple):
    """The inverse of the sites' covariance."""

    diagonal: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]


class GaussianProcess(ConditionedProcess):
    @property
    def sites(self) -> Field:
        return self._pooled.field

    @functools.cached_property
    def kriging_data(self) -> KrigingData:
        (k, shared, *_), values = self.model.approximation, self._design_and_residuals()
        if not shared:
            return KrigingData(field_of_rows(self.model), values)
        return with_shared(self.sites, self._pooled.means(values), shared, k, None)

    def leave_one_out(self, k: int | None, mesh: Mesh | None) -> Prediction:
        """The residuals are (P y) / diag(P), for P = Q - Q X inv(X' Q X) X' Q and the rows' Q."""
        noise, (_, design, values) = field_of_rows(self.model).noise, self.model.regression()
        (_, site, shares), of_sites = self._pooled, self._precision(k, mesh)
        block, p = Block.around(self.weights.mean, design), design.shape[1]
        stacked = np.hstack([block.columns, values - design @ block.origin])
        means = self._pooled.means(stacked)
        products = (
            shares[:, None] * of_sites.times(means)[site] + ((stacked - means[site]).T / noise).T
        )
        precision = shares**2 * of_sites.diagonal[site] + (1 - shares) / noise

        gram = stacked.T @ products
        left = precision - (products[:, :p] @ block.covariance(gram[:p, :p]) * products[:, :p]).sum(
            1
        )
        variance = 1 / np.where(left > LEAST_PRECISION_LEFT * precision, left, np.nan)
        residuals, y = variance[:, None] * (products @ block.residuals(gram)), self.model.data.y
        mean = (y.T - self.model.data.offset).T - residuals.reshape(y.shape)
        return Prediction(mean, np.maximum(variance - noise, 0))

    def _precision(self, k: int | None, mesh: Mesh | None) -> Precision:
        own_k, shared, *_ = self.model.approximation
        field = self.sites.less_shared(pick_pivots(self.sites, shared) if shared else None)
        pattern = selected(field, own_k if k is None else k, 1, None, True, None, mesh)
        if shared:
            matrix, update, _ = whitened(field, pattern, field.x[:, :0], mesh)
            explained = np.asarray(update.columns) @ np.asarray(update.root)
        else:
            matrix = columns_of(field, pattern._whole_blocks(), pattern.order, mesh)
            explained = np.zeros((len(field.x), 0))
        order = inverse(np.asarray(pattern.order))
        lower = Factor(matrix).to_scipy().tocsr()[order][:, order]
        explained = lower @ explained
        return Precision(
            lower.power(2).sum(axis=1) - (explained**2).sum(axis=1),
            lambda b: lower @ (lower.T @ b) - explained @ (explained.T @ b),
        )

    @functools.cached_property
    def _pooled(self) -> Pooled:
        return pooled_by_site(field_of_rows(self.model), first_at_site(self.model.data.x))

    def _design_and_residuals(self) -> np.ndarray:
        _, design, values = self.model.regression()
        return np.hstack([design, values - design @ self.weights.mean])


def noise_floor(model: Specification) -> float | np.ndarray:
    x = model.data.x
    variance = np.asarray(typical_variance(checked(model.kernel, x[:1]), x))
    return LEAST_NOISE * (variance if variance.ndim else variance.item())


def field_of_rows(model: Specification) -> Field:
    x = model.data.x
    kernel = checked(model.kernel, x)
    noise, floor = (of_rows(a, x) for a in (model.noise, noise_floor(model)))
    return Field(kernel, x, np.asarray(np.maximum(noise + model.data.known_noise, floor)))


def pooled_by_site(rows: Field, first_at_site: np.ndarray) -> Pooled:
    n = len(rows.x)
    is_first = first_at_site == np.arange(n)
    if is_first.all():
        return Pooled(rows, first_at_site, np.ones(n))
    site, precisions = (is_first.cumsum() - 1)[first_at_site], np.broadcast_to(1 / rows.noise, n)
    totals = np.bincount(site, precisions)
    return Pooled(Field(rows.kernel, rows.x[is_first], 1 / totals), site, precisions / totals[site])
