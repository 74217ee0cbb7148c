"""A latent field given the data, by the Gaussian approximation at its mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.posterior import Regressions
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.process import LEAST_PRECISION_LEFT, ConditionedProcess
from jaxchol._src.models.methods.simulation import LatentPosterior, TrendPosterior
from jaxchol._src.models.methods.weights import Weights
from jaxchol._src.models.specification.specification import Specification


class LaplacePosterior(NamedTuple):
    """Of the field at the S distinct sites, which stand from coarse to fine."""

    field: Field  # with the nugget for noise
    precision: Precision  # given the weights
    mode: np.ndarray  # (S,)
    mode_per_weight: np.ndarray  # (S, p): how far the mode falls as each weight rises
    sketch: np.ndarray  # (S, width): nearly a root of the covariance
    sites: np.ndarray  # (N,): each row's
    slopes: np.ndarray  # (N,), of each row's log-density at the mode
    curvatures: np.ndarray  # (N,)


class LaplaceProcess(ConditionedProcess):
    def __init__(
        self,
        model: Specification,
        weights: Weights,
        at_sites: LaplacePosterior,
        with_other_k: Callable[[int, Mesh | None], ConditionedProcess],
    ) -> None:
        super().__init__(model, weights)
        self.at_sites, self._with_other_k = at_sites, with_other_k

    def kriging_data(self) -> tuple[Field, np.ndarray]:
        sites = self.at_sites
        return sites.field, np.column_stack([sites.mode_per_weight, sites.mode, sites.sketch])

    def with_inherited(
        self, joint: TrendPosterior, regressions: Regressions, root: np.ndarray
    ) -> Posterior:
        sites = self.at_sites.precision
        return LatentPosterior(**vars(joint), _regressions=regressions, _sites=sites, _sketch=root)

    def leave_one_out(self, k: int, mesh: Mesh | None) -> Prediction:
        """Each row's slope and curvature are taken back out of the approximation."""
        if k != self.model.k:
            return self._with_other_k(k, mesh).leave_one_out(k, mesh)
        (offset, design, _), field = self.model.regression(), self.at_sites
        variance = self.weights.variance_of(design - field.mode_per_weight[field.sites])
        variance += (field.sketch**2).sum(axis=1)[field.sites]
        left = 1 - field.curvatures * variance
        variance /= np.where(left > LEAST_PRECISION_LEFT, left, np.nan)
        mode = offset + design @ self.weights.mean[:, 0] + field.mode[field.sites]
        return Prediction(mode - self.model.data.offset - variance * field.slopes, variance)
