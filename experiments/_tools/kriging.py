"""One fitted model's predictions from selected rows, from the nearest, and from all."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

import jaxchol as jc
from experiments._tools import dense

Method = Literal["selected", "nearest", "dense"]


def predicted(model: jc.Model, targets: np.ndarray, method: Method, k: int) -> np.ndarray:
    """The means. The nearest rows are by the kernel's own distance, whatever their output."""
    if method == "selected":
        return model.predict(targets, k=k).mean
    kernel, x = model.kernel, model.x
    noise, residuals = _of_rows(model.noise, x), model.y - _means(model, x)
    if method == "dense":
        weights = linalg.cho_solve((dense.cholesky(kernel, x, noise), True), residuals)
        return _means(model, targets) + np.asarray(kernel(targets, x)) @ weights

    def from_rows(target: np.ndarray, rows: np.ndarray) -> float:
        matrix = np.asarray(kernel(np.vstack([target, x[rows]])))
        return matrix[0, 1:] @ np.linalg.solve(
            matrix[1:, 1:] + np.diag(noise[rows]), residuals[rows]
        )

    places, sought = (kernel.coordinates(jnp.asarray(points)) for points in (x, targets))
    near = KDTree(places).query(sought, min(k, len(x)))[1]
    return _means(model, targets) + [from_rows(*pair) for pair in zip(targets, near, strict=True)]


def _of_rows(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    return values[x[:, -1].astype(int)] if np.ndim(values) else np.full(len(x), values)


def _means(model: jc.Model, x: np.ndarray) -> np.ndarray:
    is_slope = isinstance(model.kernel, jc.Derivatives) & (x[:, -1] > 0)
    return np.where(is_slope, 0, _of_rows(model.mean, x))
