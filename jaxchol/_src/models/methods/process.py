"""A process conditioned on the data, and prediction from it by universal kriging."""

import abc
import dataclasses
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.posterior import Regressions, regressed, solved
from jaxchol._src.inference.predict import Predictor, prepared
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.simulation import TrendPosterior
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.kernels.base import checked
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.models.methods.weights import Trend, Weights
from jaxchol._src.models.specification.specification import Specification

LEAST_PRECISION_LEFT = 1e-10  # of a row's; with less, it alone determines a weight
_MOST_SPATIAL_DIMENSIONS, _SPATIAL_K, _EMULATOR_K = 4, 40, 100


def default_k(model: Specification) -> int:
    """The conditioning points for a target. The more dimensions, the less the near ones screen."""
    point = model.data.x[:1]
    dimensions = geometry(checked(model.kernel, point), point).shape[1]
    return _SPATIAL_K if dimensions <= _MOST_SPATIAL_DIMENSIONS else _EMULATOR_K


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelPredictor:
    """A fitted model's `predict` as a pytree. See `Model.predictor`."""

    _field: Predictor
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

    @abc.abstractmethod
    def kriging_data(self) -> tuple[Field, np.ndarray]:
        """The field, and the values on it that `Trend.added_to` needs kriged."""

    @abc.abstractmethod
    def leave_one_out(self, k: int, mesh: Mesh | None) -> Prediction:
        """Each row from all the others, on a pattern of k points a column."""

    def with_inherited(
        self, joint: TrendPosterior, regressions: Regressions, root: np.ndarray
    ) -> Posterior:
        """Add what the targets inherit of the uncertainty in the kriged values, if any."""
        return joint

    @property
    def trend(self) -> Trend:
        shape = self.model.data.y.shape[1:]
        return Trend(self.model.design, self.weights.mean, self.weights.root, shape)

    def predictor(self, k: int, candidates: int | None, mesh: Mesh | None) -> ModelPredictor:
        data = self.model.data
        field = prepared(*self.kriging_data(), k, candidates, mesh, data.x_names)
        return ModelPredictor(field, self.trend, data.coding)

    def posterior(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None,
        k: int,
        candidates: int | None,
        mesh: Mesh | None,
    ) -> Posterior:
        (field, values), data = self.kriging_data(), self.model.data
        targets = field.around(x_new, data.x_names)
        covariates = data.coding.encode(covariates, len(targets))
        regressions, values = regressed(field, values, targets, k, candidates, mesh)
        kriged = solved(regressions, values)
        mean, root = self.trend.added_to(np.asarray(kriged.mean), targets, covariates)
        of_weights, inherited = np.hsplit(root, [len(self.weights.mean)])
        joint = TrendPosterior(**vars(kriged) | {"mean": mean}, _trend_root=of_weights)
        return self.with_inherited(joint, regressions, inherited)
