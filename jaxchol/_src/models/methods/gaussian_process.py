"""The process given Gaussian data, by a sparse factor with or without shared points."""

import functools

import numpy as np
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
from jaxchol._src.models.methods.precision import GivenGroups, Pooled, Precision, pooled_by_site
from jaxchol._src.models.methods.process import LEAST_PRECISION_LEFT, ConditionedProcess
from jaxchol._src.models.methods.trend import Effects, narrowed
from jaxchol._src.models.methods.weights import Block
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.thin import selected
from jaxchol._src.selection.pivots import pick_pivots


class GaussianProcess(ConditionedProcess):
    @property
    def sites(self) -> Field:
        return self._pooled.field

    @functools.cached_property
    def kriging_data(self) -> KrigingData:
        k, shared, *_ = self.model.approximation
        if not shared:
            return KrigingData(field_of_rows(self.model), self._row_values())
        return with_shared(self.sites, self.site_values(), shared, k, None)

    @functools.cached_property
    def effects(self) -> Effects | None:
        if (levels := self.model.data.groups) is None:
            return None
        (_, design, values), p = self.model.regression(), len(self.weights.mean)
        given = GivenGroups(self.model, self._of_rows(None, None))
        effects = given.effects(np.hstack([design, values - design @ self.weights.mean]))
        variances = (given.root**2).sum(axis=1)
        return Effects(effects[:, p:], effects[:, :p], narrowed(given.root, levels), variances)

    def site_values(self) -> np.ndarray:
        return self._pooled.means(self._row_values())

    def leave_one_out(self, k: int | None, mesh: Mesh | None) -> Prediction:
        """The residuals are (P y) / diag(P), for P = Q - Q X inv(X' Q X) X' Q and the rows' Q."""
        noise, (_, design, values) = field_of_rows(self.model).noise, self.model.regression()
        of_rows = self._of_rows(k, mesh)
        if self.model.has_groups:
            of_rows = GivenGroups(self.model, of_rows).marginal
        block, p = Block.around(self.weights.mean, design), design.shape[1]
        stacked = np.hstack([block.columns, values - design @ block.origin])
        products, precision = of_rows.times(stacked), of_rows.diagonal()

        gram = stacked.T @ products
        left = precision - (products[:, :p] @ block.covariance(gram[:p, :p]) * products[:, :p]).sum(
            1
        )
        variance = 1 / np.where(left > LEAST_PRECISION_LEFT * precision, left, np.nan)
        residuals, y = variance[:, None] * (products @ block.residuals(gram)), self.model.data.y
        mean = (y.T - self.model.data.offset).T - residuals.reshape(y.shape)
        return Prediction(mean, np.maximum(variance - noise, 0))

    def _of_rows(self, k: int | None, mesh: Mesh | None) -> Precision:
        return self._pooled.of_rows(self._of_sites(k, mesh), field_of_rows(self.model).noise)

    def _of_sites(self, k: int | None, mesh: Mesh | None) -> Precision:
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
            lambda: lower.power(2).sum(axis=1) - (explained**2).sum(axis=1),
            lambda b: lower @ (lower.T @ b) - explained @ (explained.T @ b),
        )

    @functools.cached_property
    def _pooled(self) -> Pooled:
        return pooled_by_site(field_of_rows(self.model), first_at_site(self.model.data.x))

    def _row_values(self) -> np.ndarray:
        data, width = self.model.data, self.trend.width
        columns = self.trend.at(data.x, data.covariates, data.groups)
        columns[:, width:] = self.model.regression().values - columns[:, width:]
        return columns


def noise_floor(model: Specification) -> float | np.ndarray:
    x = model.data.x
    variance = np.asarray(typical_variance(checked(model.kernel, x[:1]), x))
    return LEAST_NOISE * (variance if variance.ndim else variance.item())


def field_of_rows(model: Specification) -> Field:
    x = model.data.x
    kernel = checked(model.kernel, x)
    noise, floor = (of_rows(a, x) for a in (model.noise, noise_floor(model)))
    return Field(kernel, x, np.asarray(np.maximum(noise + model.data.known_noise, floor)))
