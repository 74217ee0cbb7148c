"""A joint distribution that includes the uncertainty of an estimated mean."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxchol._src.factors import triangular
from jaxchol._src.inference.joint import Posterior


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrendPosterior(Posterior):
    """The field's covariance plus U U', in float64 and as NumPy arrays, like all of `Model`."""

    _trend_root: np.ndarray  # U, shape (M, p)

    def variance(self, *, exact: bool = False) -> Any:
        with jax.enable_x64(True):
            return np.asarray(super().variance(exact=exact)) + (self._trend_root**2).sum(axis=1)

    def covariance(self) -> Any:
        with jax.enable_x64(True):
            return np.asarray(super().covariance()) + self._trend_root @ self._trend_root.T

    def logdet(self) -> Any:
        with jax.enable_x64(True):
            field = float(super().logdet())
            if np.isinf(field):
                return field
            white = np.asarray(triangular.multiply_transposed(self._unit, self._trend_root))
        white = white / np.asarray(self._scales)[:, None]
        return field + np.linalg.slogdet(np.eye(white.shape[1]) + white.T @ white)[1]

    def sample(self, key: Array, count: int | None = None) -> Any:
        with jax.enable_x64(True):
            field_key, trend_key = jax.random.split(key)
            draws = np.asarray(super().sample(field_key, count))
            white = jax.random.normal(trend_key, (self._trend_root.shape[1], *draws.shape[1:]))
        return draws + np.tensordot(self._trend_root, np.asarray(white), axes=1)
