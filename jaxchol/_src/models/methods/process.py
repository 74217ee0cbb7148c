"""A process conditioned on the data, and prediction from it by universal kriging."""

import abc
import dataclasses
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.inference.dense import DensePredictor
from jaxchol._src.inference.divergence import divergence_if_selected
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.posterior import Regressions, regressed, solved
from jaxchol._src.inference.predict import Predictor, prepared
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.shared import KrigingData
from jaxchol._src.inference.simulation import TrendPosterior
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.kernels.base import checked
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.models.methods.weights import Trend, Weights
from jaxchol._src.models.specification.specification import Approximation, Specification

LEAST_PRECISION_LEFT = 1e-10  # of a row's; with less, it alone determines a weight
_MOST_SPATIAL_DIMENSIONS, _SPATIAL_K, _EMULATOR_K = 4, 40, 100
_NEGLIGIBLE = 2.0  # nats, which is what a parameter costs twice over in AIC
_SMALL = 5000  # sites
_PER_SITE = 0.01  # nats: a mean that is a seventh of a standard deviation off


def usual_k(model: Specification) -> int:
    """The conditioning points for a target. The more dimensions, the less the near ones screen."""
    point = model.data.x[:1]
    dimensions = geometry(checked(model.kernel, point), point).shape[1]
    return _SPATIAL_K if dimensions <= _MOST_SPATIAL_DIMENSIONS else _EMULATOR_K


def tolerated_divergence(sites: int) -> float:
    """In nats. Small data can afford to be all but exact; large data are judged by the row."""
    return max(_NEGLIGIBLE, min(_NEGLIGIBLE * (sites / _SMALL) ** 2, _PER_SITE * sites))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelPredictor:
    """A fitted model's `predict` as a pytree. See `Model.predictor`."""

    _field: Predictor | DensePredictor
    _trend: Trend
    _coding: Coding = dataclasses.field(metadata={"static": True})

    def __call__(self, x_new: ArrayLike, covariates: ArrayLike | None = None) -> Prediction:
        is_traced = checks.is_traced(self, x_new, covariates)
        if is_traced and jnp.result_type(float) != np.float64:
            raise ValueError(
                "A fitted model computes in float64, which jit, grad and vmap would round to "
                "float32 here. Call jaxchol.setup() first."
            )
        with jax.enable_x64(True), nullcontext() if is_traced else jax.core.eval_context():
            targets = self._field._checked(x_new)
            covariates = self._coding.encode(covariates, len(targets))
            kriged = self._field._at(targets)
            mean, root = self._trend.added_to(kriged.mean, targets, covariates)
            return Prediction(mean, kriged.variance + (root**2).sum(axis=1))

    def __repr__(self) -> str:
        return f"ModelPredictor({self._field!r})"


class ConditionedProcess(abc.ABC):
    """The distribution of the mean plus the field, given the data and the parameters."""

    def __init__(self, model: Specification, weights: Weights) -> None:
        self.model, self.weights = model, weights
        self._divergences: dict[tuple[int, ...], float] = {}

    @property
    @abc.abstractmethod
    def sites(self) -> Field:
        """The distinct points, with their covariance."""

    @property
    @abc.abstractmethod
    def kriging_data(self) -> KrigingData:
        """The field, and the values on it that `Trend.added_to` needs kriged."""

    @abc.abstractmethod
    def leave_one_out(self, k: int | None, mesh: Mesh | None) -> Prediction:
        """Each row from all the others, on a pattern of k points a column or as in the fit."""

    def visibility(self) -> np.ndarray:
        """For each site, the share of its column's error that the data would show."""
        return np.ones(len(self.sites.x))

    def divergence(self, approximation: Approximation) -> float:
        """From the exact process at these parameters, in nats."""
        if (key := approximation[:2]) not in self._divergences:
            self._divergences[key] = divergence_if_selected(self.sites, *key, self.visibility())
        return self._divergences[key]

    def with_inherited(
        self, joint: TrendPosterior, regressions: Regressions, root: np.ndarray
    ) -> Posterior:
        """Add what the targets inherit of the uncertainty in the kriged values, if any."""
        return joint

    @property
    def trend(self) -> Trend:
        shape = self.model.data.y.shape[1:]
        return Trend(self.model.design, self.weights.mean, self.weights.root, shape)

    def predictor(self, k: int | None, candidates: int | None, mesh: Mesh | None) -> ModelPredictor:
        data, k = self.model.data, k or self._chosen_k(candidates) or usual_k(self.model)
        field = prepared(self.kriging_data, k, candidates, mesh, data.x_names)
        return ModelPredictor(field, self.trend, data.coding)

    def posterior(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None,
        k: int | None,
        candidates: int | None,
        mesh: Mesh | None,
    ) -> Posterior:
        (field, values, shared), data = self.kriging_data, self.model.data
        targets, k = (
            field.around(x_new, data.x_names),
            k or self._chosen_k(candidates) or _SPATIAL_K,
        )
        covariates = data.coding.encode(covariates, len(targets))
        regressions, values = regressed(field, values, targets, k, candidates, mesh)
        kriged = solved(regressions, values)
        columns, of_shared = np.asarray(kriged.mean), np.zeros((len(targets), 0))
        if shared:
            parts = shared.added_to(kriged.mean, field._replace(x=targets).features())
            columns, of_shared = (np.asarray(part)[np.asarray(kriged._sources)] for part in parts)
        mean, root = self.trend.added_to(columns, targets, covariates)
        of_weights, inherited = np.hsplit(root, [len(self.weights.mean)])
        root = np.hstack([of_weights, of_shared])
        joint = TrendPosterior(**vars(kriged) | {"mean": mean}, _trend_root=root)
        return self.with_inherited(joint, regressions, inherited)

    def _chosen_k(self, candidates: int | None) -> int:
        """What `fit` chose for a target, if anything, and no more than the caller offers."""
        k = self.model.approximation.prediction_k
        return k if candidates is None else min(k, checks.count("candidates", candidates))
