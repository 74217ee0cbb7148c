"""Exact prediction and simulation, for data so few that their covariance is held whole."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import in_batches
from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import Names
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.field import Field

_FEW_TARGETS, _MANY_TARGETS = 256, 2048  # the batch sizes that are compiled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DensePredictor(KeepsPrecision):
    """As `Predictor`. Every site is a shared point, with its noise, so nothing is left to krige."""

    _posterior: Residual  # the covariance given the data
    _white: Array  # (S, R): the values, whitened
    _names: Names = dataclasses.field(metadata={"static": True})

    def _checked(self, x_new: ArrayLike) -> ArrayLike:
        kernel, like = self._posterior.kernel, self._posterior.points[:1]
        return Field(kernel, like, 0.0).around(x_new, self._names)

    def _at(self, targets: ArrayLike) -> Prediction:
        size = _FEW_TARGETS if len(targets) <= _MANY_TARGETS else _MANY_TARGETS
        mean, variance = in_batches(_moments, (self._posterior, self._white), targets, size)
        if not checks.is_traced(variance) and np.isnan(variance).any():
            row = np.isnan(variance).argmax()
            raise ValueError(f"kernel gives NaN near row {row} of x_new. Check kernel(x_new, x).")
        return Prediction(mean, variance)

    def __repr__(self) -> str:
        return "Predictor(exact)"


@compiled()
def _moments(data: tuple[Residual, Array], targets: Array) -> tuple[Array, Array]:
    (posterior, white), features = data, data[0].features(targets)
    kernel, points = posterior.kernel._lifted(targets)
    variance = pairwise(kernel, points.T, points.T) - (features**2).sum(axis=1)
    return features @ white, jnp.maximum(variance, 0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DensePosterior(Posterior):
    """With the covariance R R', in float64 and as NumPy arrays. It has no sparse part."""

    _root: np.ndarray  # R, shape (M, rank)

    @classmethod
    def of(cls, mean: ArrayLike, root: np.ndarray) -> "DensePosterior":
        return cls(mean, None, None, None, None, root)  # type: ignore[arg-type]

    def variance(self, *, exact: bool = False) -> ArrayLike:
        return (self._root**2).sum(axis=1)

    def covariance(self) -> ArrayLike:
        return self._root @ self._root.T

    def _variance_of(self, weights: ArrayLike) -> ArrayLike:
        return np.sum((weights @ self._root) ** 2)

    def logdet(self) -> ArrayLike:
        sign, logdet = np.linalg.slogdet(self.covariance())
        return logdet if sign > 0 and self._root.shape[1] >= len(self._root) else -np.inf

    def sample(self, key: Array, count: int | None = None) -> ArrayLike:
        extra = () if count is None else (checks.count("count", count, least=1),)
        with jax.enable_x64(True):
            white = jax.random.normal(key, (self._root.shape[1], *self.mean.shape[1:], *extra))
        draws = np.tensordot(self._root, np.asarray(white), axes=1)
        return draws + (self.mean[..., None] if extra else self.mean)
