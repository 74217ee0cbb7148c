"""The generalised linear model without a field, from which a latent fit starts."""

import jax
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import padded, unpadded
from jaxchol._src.families.base import Density
from jaxchol._src.models.specification.specification import Specification

_MOST_STEPS, _MOST_HALVINGS = 200, 200
_LEAST_GAIN = 1e-6  # in log-likelihood


def fit_glm(model: Specification) -> tuple[np.ndarray, np.ndarray]:
    """The weights (p,) by Newton's method, and the rows that they fit ever better as they run away.

    That is separation. It shows as a curvature that still falls when nothing is left to gain.
    """
    data, (offset, design, values) = model.data, model.regression()
    density, n = model.family._density(data.y.dtype), len(data.y)
    rows = padded((data.y, np.broadcast_to(model.family_data, n)))
    start = np.linalg.lstsq(design, values[:, 0] if model.family._is_additive else -offset)[0]

    def at(coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
        return unpadded(_derivatives(density, *rows, padded(offset + design @ coefficients)), n)

    point, (values, slopes, curvatures) = start, at(start)
    if not (is_finite := np.isfinite(values + slopes + curvatures)).all():
        row = is_finite.argmin()
        eta = offset[row] + design[row] @ start
        raise ValueError(
            f"The family's log-density or its derivatives are not finite at row {row}, where y is "
            f"{data.y[row]} and the mean on the link scale is {eta:.6g}. "
            "Check that y is in its range, and that any offset is on the link scale."
        )
    is_separated = np.zeros(n, bool)
    for _ in range(_MOST_STEPS):
        gradient = design.T @ slopes
        step = np.linalg.lstsq(design.T @ (curvatures[:, None] * design), gradient)[0]
        for _ in range(_MOST_HALVINGS):
            if np.sum((trial := at(point + step))[0] - values) >= 0:
                break
            step = step / 2
        else:
            break
        gain, falls = np.sum(trial[0] - values), trial[2] < 0.7 * curvatures
        is_separated = falls | (falls.any() & (trial[2] == 0))
        point, (values, slopes, curvatures) = point + step, trial
        if gain < _LEAST_GAIN:
            break
    return point, np.flatnonzero(is_separated)


@compiled()
def _derivatives(density: Density, y: Array, family_data: Array, eta: Array) -> tuple[Array, ...]:
    values, slopes = jax.vmap(jax.value_and_grad(density.log, 1))(y, eta, family_data)
    return values, slopes, jax.vmap(density.curvature)(y, eta, family_data)
