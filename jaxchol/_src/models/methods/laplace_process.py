"""A latent field given the data, by the Gaussian approximation at its mode."""

import copy
import functools
from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.laplace import latent_residual
from jaxchol._src.inference.passes.glm import curvature_slopes
from jaxchol._src.inference.passes.laplace_passes import LaplacePosterior
from jaxchol._src.inference.posterior import Regressions
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.shared import KrigingData, SharedWeights
from jaxchol._src.inference.simulation import LatentPosterior, TrendPosterior
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.precision import root_of
from jaxchol._src.models.methods.process import LEAST_PRECISION_LEFT, ConditionedProcess
from jaxchol._src.models.methods.trend import Effects, narrowed
from jaxchol._src.models.methods.weights import Weights
from jaxchol._src.models.specification.specification import Specification


class LaplaceProcess(ConditionedProcess):
    def __init__(
        self,
        model: Specification,
        weights: Weights,
        field: Field,
        at_sites: LaplacePosterior,
        basis: np.ndarray,
        with_other_k: Callable[[int, Mesh | None], ConditionedProcess],
    ) -> None:
        """The steps of `at_sites` move the weights by `basis @ steps`."""
        super().__init__(model, weights)
        self._field = Field(
            field.kernel, *(a[at_sites.by_rank] if a.ndim else a for a in field[1:])
        )
        self.at_sites, self._with_other_k = at_sites, with_other_k
        self._steps = np.linalg.inv(basis)

    @property
    def sites(self) -> Field:
        return self._field

    def visibility(self) -> np.ndarray:
        return self.at_sites.visibility

    @property
    def effects(self) -> Effects | None:
        return self._of_levels[0] if self.at_sites.levels else None

    def site_values(self) -> np.ndarray:
        sites = self.at_sites
        of_shared = [sites.shared.part.added] if sites.shared else []
        return np.column_stack([self._of_root[0], sites.mode, sites.sketch, *of_shared])

    @property
    def kriging_data(self) -> KrigingData:
        sites, (of_root, shared_of_root) = self.at_sites, self._of_root
        values = np.column_stack([of_root, sites.mode, sites.sketch])
        if not sites.shared:
            return KrigingData(self._field, values)
        pivots, (absorbed, root, _), of_mode = sites.shared
        residual = latent_residual(self._field, pivots)
        weights = np.column_stack([shared_of_root, of_mode])
        weights = np.pad(weights, ((0, 0), (0, sites.sketch.shape[1])))
        values = np.hstack([absorbed, values - residual.features() @ weights])
        return KrigingData(residual, values, SharedWeights(weights, root))

    def with_inherited(
        self, joint: TrendPosterior, regressions: Regressions, root: np.ndarray
    ) -> Posterior:
        sites = self.at_sites.precision
        return LatentPosterior(**vars(joint), _regressions=regressions, _sites=sites, _sketch=root)

    def leave_one_out(self, k: int | None, mesh: Mesh | None) -> Prediction:
        """Each row's slope and curvature are taken back out of the approximation."""
        if k is not None and k != self.model.approximation.k:
            return self._with_other_k(k, mesh).leave_one_out(k, mesh)
        (mode, root), field = self._at_rows(), self.at_sites
        variance = (root**2).sum(axis=1)
        left = 1 - field.curvatures * variance
        variance /= np.where(left > LEAST_PRECISION_LEFT, left, np.nan)
        return Prediction(mode - variance * field.slopes, variance)

    def recentred(self) -> "LaplaceProcess":
        """The mean is off the mode by Cov(eta, rows) s, where s = -variance W' / 2 for each row."""
        data, sites, (mode, root) = self.model.data, self.at_sites, self._at_rows()
        rows = data.y, self.model.family_data, mode + data.offset
        pulls = -(root**2).sum(axis=1) * curvature_slopes(self.model.family, *rows) / 2
        column = pulls / np.where(sites.curvatures > 0, sites.curvatures, np.inf)
        fields, _, of_shared = sites.absorbed(column[:, None])
        steps, (of_root, shared_of_root) = pulls @ root[:, : self.trend.width], self._of_root
        sites = sites._replace(mode=sites.mode + fields[:, 0] - of_root @ steps)
        if sites.shared:
            weights = sites.shared.weights + of_shared[:, 0] - shared_of_root @ steps
            sites = sites._replace(shared=sites.shared._replace(weights=weights))
        result = copy.copy(self)
        result.at_sites, result.trend = sites, self.trend.moved(steps)
        return result

    def _at_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode without the offset, and nearly a root of its covariance."""
        data, values = self.model.data, self.site_values()[self.at_sites.ranks]
        return self.trend.added_to(values, data.x, data.covariates, data.groups)

    @property
    def _of_root(self) -> tuple[np.ndarray, ...]:
        """How the field and any shared weights answer to each column of the trend's root."""
        fields, _, shared = self.at_sites.of_steps
        parts = tuple(a @ self._steps @ self.weights.root for a in (fields, shared))
        if self.at_sites.levels is None:
            return parts
        return tuple(map(np.hstack, zip(parts, self._of_levels[1:], strict=True)))

    @functools.cached_property
    def _of_levels(self) -> tuple[Effects, np.ndarray, np.ndarray]:
        """With those answers to the effects' root, which take a solve for each column."""
        levels, factors = np.asarray(self.model.data.groups), self.model.data.grouping.factors
        assert self.at_sites.levels
        mode, per_step, covariance = self.at_sites.levels
        root, variances = narrowed(np.linalg.cholesky(covariance), levels), np.diag(covariance)
        fields, information, shared = self.at_sites.absorbed(root[levels].sum(axis=1))
        if root.shape == covariance.shape:  # then those solves also make the covariance exact
            white = root / np.sqrt(self.model.group_variances)[factors, None]
            change = root_of(information + white.T @ white)
            root, fields, shared = root @ change, fields @ change, shared @ change
            variances = (root**2).sum(axis=1)
        return Effects(mode[:, None], per_step @ self._steps, root, variances), fields, shared
