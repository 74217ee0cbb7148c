"""Prediction with a fitted mean: universal kriging."""

import dataclasses
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.backend.padding import array_library
from jaxchol._src.inference.predict import Predictor
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import Names
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import geometry
from jaxchol._src.models.design import Design
from jaxchol._src.models.estimates import Estimates
from jaxchol._src.models.observations import like_fitted

_MOST_SPATIAL_DIMENSIONS, _SPATIAL_K, _EMULATOR_K = 4, 40, 100


def usual_k(kernel: Kernel, x: np.ndarray) -> int:
    """The conditioning points for a target. The more dimensions, the less the near ones screen."""
    dimensions = geometry(checked(kernel, x[:1]), x[:1]).shape[1]
    return _SPATIAL_K if dimensions <= _MOST_SPATIAL_DIMENSIONS else _EMULATOR_K


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trend:
    """The estimated mean, as a function of covariates."""

    weights: ArrayLike  # (p, r)
    root: ArrayLike  # (p, p): of their covariance
    design: Design
    names: Names = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of a row of y

    @classmethod
    def of(cls, fitted: Estimates) -> "Trend":
        return cls(
            fitted._weights,
            np.linalg.cholesky(fitted._weights_covariance),
            fitted._design(),
            fitted._data.covariate_names,
            fitted.y.shape[1:],
        )

    def checked(self, covariates: ArrayLike | None, n: int) -> ArrayLike:
        return like_fitted(covariates, n, self.design.centre.shape[1], self.names)

    def added_to(
        self, kriged: ArrayLike, x: ArrayLike, covariates: ArrayLike
    ) -> tuple[ArrayLike, ArrayLike]:
        """The mean at the targets, and a root of the covariance that adds to the kriging's own.

        `kriged` has the field's prediction of each column of the design, then of the residuals,
        then of any root of a latent field's covariance.
        """
        xp, (p, r) = array_library(self, kriged, covariates), self.weights.shape
        design, held = self.design.matrix(x, covariates), self.design.held_at(x)
        mean = design @ self.weights + held.reshape(-1, 1) + kriged[:, p : p + r]
        root = xp.hstack([(design - kriged[:, :p]) @ self.root, kriged[:, p + r :]])
        return mean.reshape(len(mean), *self.shape), root


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelPredictor:
    """A fitted model's `predict` as a pytree. See `Model.predictor`."""

    _field: Predictor
    _trend: Trend

    def __call__(self, x_new: ArrayLike, covariates: ArrayLike | None = None) -> Prediction:
        is_traced = checks.is_traced(self, x_new, covariates)
        if is_traced and jnp.result_type(float) != np.float64:
            raise ValueError(
                "A fitted model computes in float64, which jit, grad and vmap would round to "
                "float32 here. Call jaxchol.setup() first."
            )
        with jax.enable_x64(True), nullcontext() if is_traced else jax.core.eval_context():
            targets = self._field._checked(x_new)
            covariates = self._trend.checked(covariates, len(targets))
            kriged = self._field._at(targets)
            mean, root = self._trend.added_to(kriged.mean, targets, covariates)
            return Prediction(mean, kriged.variance + (root**2).sum(axis=1))

    def __repr__(self) -> str:
        return f"ModelPredictor({self._field!r})"
