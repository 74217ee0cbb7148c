"""The generalised linear model without a field, from which a latent fit starts."""

import jax
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import padded, unpadded
from jaxchol._src.families.base import Density, Family
from jaxchol._src.models.observations import Observations

_MOST_STEPS, _MOST_HALVINGS = 200, 200
_LEAST_GAIN = 1e-6  # in log-likelihood


def coefficients_of(
    family: Family, data: Observations, held: np.ndarray, design: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By Newton's method; and which rows (N,) the mean explains ever better as it runs away.

    That is separation. It shows as a curvature that still falls when nothing is left to gain.
    """
    density, n = family._density(data.y.dtype), len(data.y)
    rows = padded((data.y, np.broadcast_to(data.known_to(family), n)))

    def at(coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
        return unpadded(_derivatives(density, *rows, padded(held + design @ coefficients)), n)

    point, (values, slopes, curvatures) = start, at(start)
    if not (is_finite := np.isfinite(values + slopes + curvatures)).all():
        row = is_finite.argmin()
        raise ValueError(
            f"The family's log-density or its derivatives are not finite at row {row}, where y is "
            f"{data.y[row]} and the mean on the link scale is {(held + design @ start)[row]:.6g}. "
            "Check that y is in its range, and that any offset is on the link scale."
        )
    is_separated = np.zeros(n, bool)
    for _ in range(_MOST_STEPS):
        gradient = design.T @ slopes
        step = np.linalg.lstsq(design.T @ (curvatures[:, None] * design), gradient)[0]
        for _ in range(_MOST_HALVINGS):
            if np.sum((found := at(point + step))[0] - values) >= 0:
                break
            step = step / 2
        else:
            break
        gain, falls = np.sum(found[0] - values), found[2] < 0.7 * curvatures
        is_separated = falls | (falls.any() & (found[2] == 0))
        point, (values, slopes, curvatures) = point + step, found
        if gain < _LEAST_GAIN:
            break
    return point, is_separated


@compiled()
def _derivatives(density: Density, y: Array, known: Array, eta: Array) -> tuple[Array, ...]:
    values, slopes = jax.vmap(jax.value_and_grad(density.log, 1))(y, eta, known)
    return values, slopes, jax.vmap(density.curvature)(y, eta, known)
