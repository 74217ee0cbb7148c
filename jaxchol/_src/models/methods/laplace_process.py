"""A latent field given the data, by the Gaussian approximation at its mode."""

from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.laplace import latent_residual
from jaxchol._src.inference.passes.laplace_passes import LaplacePosterior
from jaxchol._src.inference.posterior import Regressions
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.shared import KrigingData, SharedWeights
from jaxchol._src.inference.simulation import LatentPosterior, TrendPosterior
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.process import LEAST_PRECISION_LEFT, ConditionedProcess
from jaxchol._src.models.methods.weights import Weights
from jaxchol._src.models.specification.specification import Specification


class LaplaceProcess(ConditionedProcess):
    def __init__(
        self,
        model: Specification,
        weights: Weights,
        field: Field,
        at_sites: LaplacePosterior,
        with_other_k: Callable[[int, Mesh | None], ConditionedProcess],
    ) -> None:
        """The steps of `at_sites` must be those of the weights themselves."""
        super().__init__(model, weights)
        self._field = Field(
            field.kernel, *(a[at_sites.by_rank] if a.ndim else a for a in field[1:])
        )
        self.at_sites, self._with_other_k = at_sites, with_other_k

    @property
    def sites(self) -> Field:
        return self._field

    def visibility(self) -> np.ndarray:
        return self.at_sites.visibility

    @property
    def kriging_data(self) -> KrigingData:
        sites = self.at_sites
        values = np.column_stack([sites.mode_per_step, sites.mode, sites.sketch])
        if not sites.shared:
            return KrigingData(self._field, values)
        pivots, (absorbed, root, _), weights = sites.shared
        residual = latent_residual(self._field, pivots)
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
        (offset, design, _), field = self.model.regression(), self.at_sites
        variance = self.weights.variance_of(design - field.mode_per_step[field.ranks])
        variance += (field.sketch**2).sum(axis=1)[field.ranks]
        if field.shared:
            variance += (field.shared.part.added**2).sum(axis=1)[field.ranks]
        left = 1 - field.curvatures * variance
        variance /= np.where(left > LEAST_PRECISION_LEFT, left, np.nan)
        mode = offset + design @ self.weights.mean[:, 0] + field.mode[field.ranks]
        return Prediction(mode - self.model.data.offset - variance * field.slopes, variance)
