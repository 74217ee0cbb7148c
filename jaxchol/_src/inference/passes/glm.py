"""The generalised linear model without a field, from which a latent fit starts."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import padded, unpadded
from jaxchol._src.families.base import Density, Family

_MOST_STEPS, _MOST_HALVINGS = 200, 200
_LEAST_GAIN = 1e-6  # in log-likelihood
_FALLING = 0.7  # a curvature's ratio over one step; it is 1 / e for a mean that runs away
_ROUNDING = 1e-14  # of the sum of the curvatures
_UNSEEN = 1e-12  # of a direction's squared moves, the share in rows that are not separated


class Glm(NamedTuple):
    steps: np.ndarray  # (p,), of the columns
    log_likelihood: float
    dispersion: float  # the rows' squared slopes over their curvatures
    unbounded: np.ndarray  # (p, u): orthonormal directions of the steps with no finite estimate


def fit_glm(
    family: Family, y: np.ndarray, family_data: np.ndarray, mean: np.ndarray, columns: np.ndarray
) -> Glm:
    """By Newton's method, for `mean + columns @ steps` with orthogonal columns (N, p) of one size.

    Separation shows as a curvature that still falls when nothing is left to gain.
    """
    density, rows = family._density(y.dtype), padded((y, np.broadcast_to(family_data, len(y))))

    def at(steps: np.ndarray) -> tuple[np.ndarray, ...]:
        return unpadded(_derivatives(density, *rows, padded(mean + columns @ steps)), len(y))

    steps, is_separated = np.zeros(columns.shape[1]), np.zeros(len(y), bool)
    values, slopes, curvatures = at(steps)
    if not (is_finite := np.isfinite(values + slopes + curvatures)).all():
        row = is_finite.argmin()
        raise ValueError(
            f"The family's log-density or its derivatives are not finite at row {row}, where y is "
            f"{y[row]} and the mean on the link scale is {mean[row]:.6g}. Check that y is in its "
            "range, and that any offset is on the link scale."
        )
    for _ in range(_MOST_STEPS):
        step = np.linalg.lstsq(columns.T @ (curvatures[:, None] * columns), columns.T @ slopes)[0]
        for _ in range(_MOST_HALVINGS):
            if (gain := np.sum((trial := at(steps + step))[0] - values)) >= 0:
                break
            step = step / 2
        else:
            break
        is_separated = trial[2] < _FALLING * curvatures
        steps, (values, slopes, curvatures) = steps + step, trial
        if gain < _LEAST_GAIN:
            break
    others = columns[~is_separated & (curvatures > _ROUNDING * curvatures.sum())]
    seen, directions = np.linalg.eigh(others.T @ others)
    unbounded = directions[:, seen <= _UNSEEN * (columns**2).sum(axis=0)]
    return Glm(steps, values.sum(), slopes @ slopes / max(curvatures.sum(), 1e-300), unbounded)


def curvature_slopes(
    family: Family, y: np.ndarray, family_data: np.ndarray, eta: np.ndarray
) -> np.ndarray:
    """How fast each row's curvature rises with its eta."""
    rows = padded((y, eta, np.broadcast_to(family_data, len(y))))
    return unpadded(_curvature_slopes(family._density(y.dtype), *rows), len(y))


@compiled()
def _curvature_slopes(density: Density, y: Array, eta: Array, family_data: Array) -> Array:
    return jax.vmap(jax.grad(density.curvature, 1))(y, eta, family_data)


@compiled()
def _derivatives(density: Density, y: Array, family_data: Array, eta: Array) -> tuple[Array, ...]:
    values, slopes = jax.vmap(jax.value_and_grad(density.log, 1))(y, eta, family_data)
    return values, slopes, jax.vmap(density.curvature)(y, eta, family_data)
