"""The generalised linear model without a field, from which a latent fit starts."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import padded, unpadded
from jaxchol._src.families.base import Density, Family
from jaxchol._src.models.specification.specification import Specification

_MOST_STEPS, _MOST_HALVINGS = 200, 200
_LEAST_GAIN = 1e-6  # in log-likelihood
_CLEARLY_BETTER = 10  # in log-likelihood, at a dispersion of 1
_WIDEST_OFFSETS = 50  # no efforts differ by the exponential of this


class Glm(NamedTuple):
    weights: np.ndarray  # (p,)
    log_likelihood: float
    dispersion: float  # the rows' squared slopes over their curvatures


def fit_glm(model: Specification, family: Family, offset: np.ndarray) -> Glm:
    """By Newton's method. A weight without a finite estimate stops where it gains no more."""
    y, design = model.data.y, model.regression().design
    density = family._density(y.dtype)
    rows = padded((y, np.broadcast_to(model.family_data, len(y))))

    def at(weights: np.ndarray) -> tuple[np.ndarray, ...]:
        return unpadded(_derivatives(density, *rows, padded(offset + design @ weights)), len(y))

    weights = np.linalg.lstsq(design, y * family._is_additive - offset)[0]
    values, slopes, curvatures = at(weights)
    if not (is_finite := np.isfinite(values + slopes + curvatures)).all():
        row = is_finite.argmin()
        eta = offset[row] + design[row] @ weights
        raise ValueError(
            f"The family's log-density or its derivatives are not finite at row {row}, where y is "
            f"{y[row]} and the mean on the link scale is {eta:.6g}. "
            "Check that y is in its range, and that any offset is on the link scale."
        )
    for _ in range(_MOST_STEPS):
        step = np.linalg.lstsq(design.T @ (curvatures[:, None] * design), design.T @ slopes)[0]
        for _ in range(_MOST_HALVINGS):
            if (gain := np.sum((trial := at(weights + step))[0] - values)) >= 0:
                break
            step = step / 2
        else:
            break
        weights, (values, slopes, curvatures) = weights + step, trial
        if gain < _LEAST_GAIN:
            break
    return Glm(weights, values.sum(), slopes @ slopes / max(curvatures.sum(), 1e-300))


def lacks_logarithm(model: Specification, family: Family, fitted: Glm) -> bool:
    """Whether the offset looks like an effort: y fits its logarithm clearly better."""
    offset = model.data.offset
    if family._is_additive or offset.min() < 0 or not np.ptp(offset):
        return False
    logarithm = np.log(np.maximum(offset, offset[offset > 0].min()))
    other = fit_glm(model, family, model.regression().offset - offset + logarithm)
    gain = (other.log_likelihood - fitted.log_likelihood) / max(other.dispersion, 1)
    if gain > _CLEARLY_BETTER and np.ptp(offset) > _WIDEST_OFFSETS:
        raise ValueError(
            f"offset runs from {offset.min():g} to {offset.max():g}, but is added on the link "
            "scale. If it is an effort, an area or an exposure, pass its logarithm."
        )
    return gain > _CLEARLY_BETTER


@compiled()
def _derivatives(density: Density, y: Array, family_data: Array, eta: Array) -> tuple[Array, ...]:
    values, slopes = jax.vmap(jax.value_and_grad(density.log, 1))(y, eta, family_data)
    return values, slopes, jax.vmap(density.curvature)(y, eta, family_data)
