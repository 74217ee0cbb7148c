"""What a model says without its field: where eta starts, the variance left, and what is amiss."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import padded, unpadded
from jaxchol._src.families.base import Density, Family
from jaxchol._src.models.specification.coefficients import Block, CoefficientPrior
from jaxchol._src.models.specification.specification import Specification

_WEAK_PRIOR = 2.5  # a standard deviation on the link scale, after Gelman and others (2008)
_CLEARLY_BETTER = 10  # in log-likelihood, at a dispersion of 1
_MOST_STEPS, _MOST_HALVINGS = 200, 200
_LEAST_GAIN = 1e-6  # in log-likelihood
_FALLING = 0.7  # a curvature's ratio over one step; it is 1 / e for a mean that runs away
_ROUNDING = 1e-14  # of the sum of the curvatures
_UNSEEN = 1e-12  # of a direction's squared moves, the share in rows that are not separated


class Start(NamedTuple):
    eta: np.ndarray  # (N,)
    prior: CoefficientPrior  # flat, but for the `unbounded` directions
    unbounded: np.ndarray  # (p, u): those in which the data give no finite estimate
    is_uninformed: bool  # whether they move every row, so that nothing bounds the field either


def start_of(model: Specification, family: Family, trusts_offset: bool) -> Start:
    (offset, design, _), (y, effort) = model.regression(), (model.data.y, model.data.offset)
    linked = family._linked(y)
    unit = (np.std(linked) or 1.0) if linked is not None and family._is_additive else 1.0

    def glm_for(offset: np.ndarray) -> tuple[Glm, Block]:
        block = Block.of(design).around(((0 if linked is None else linked) - offset)[:, None])
        mean = offset + design @ block.origin[:, 0]
        return fit_glm(family, y, model.family_data, mean, unit * block.columns), block

    (glm, block), gain = glm_for(offset), 0.0
    if not (family._is_additive or trusts_offset) and effort.min() >= 0 and np.ptp(effort):
        other = glm_for(offset - effort + np.log(np.maximum(effort, effort[effort > 0].min())))[0]
        gain = (other.log_likelihood - glm.log_likelihood) / max(other.dispersion, 1)
    if gain > _CLEARLY_BETTER:
        raise ValueError(
            f"offset runs from {effort.min():g} to {effort.max():g} on the link scale, but y fits "
            "its logarithm clearly better. If it is an effort, an area or an exposure, "
            "pass its logarithm. If it is right as it is, pass trust_offset=True."
        )
    # A row counts by its leverage, so that each separated class has the same prior, at any size.
    moves = block.columns @ glm.unbounded
    of_rows = moves @ (moves.T @ design) / len(y) / (unit * _WEAK_PRIOR)
    precision = of_rows.T * (moves**2).sum(axis=1) @ of_rows / len(y)
    steps = glm.steps - glm.unbounded @ (glm.steps @ glm.unbounded)
    eta = offset + design @ block.origin[:, 0] + unit * block.columns @ steps
    prior = CoefficientPrior(block.origin, precision)
    is_uninformed = bool(((moves**2).sum(axis=1) > _UNSEEN).all())
    return Start(eta, prior, block.basis @ glm.unbounded, is_uninformed)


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


@compiled()
def _derivatives(density: Density, y: Array, family_data: Array, eta: Array) -> tuple[Array, ...]:
    values, slopes = jax.vmap(jax.value_and_grad(density.log, 1))(y, eta, family_data)
    return values, slopes, jax.vmap(density.curvature)(y, eta, family_data)


def residual_variance(model: Specification, y: np.ndarray | None = None) -> float | np.ndarray:
    """That of y around its regression, by default the model's own: one, or one for each output."""
    (offset, design, values), x, outputs = model.regression(), model.data.x, model.design.outputs
    values = values if y is None else (y - offset)[:, None]
    known_noise = np.broadcast_to(model.data.known_noise, len(values))
    if outputs is None:
        return _of_residuals(values, design, known_noise)
    variances = np.zeros(outputs.count)
    for i in np.unique(x[:, -1]).astype(int):
        rows = x[:, -1] == i
        if i and outputs.are_slopes:
            variances[i] = np.mean(values[rows] ** 2)
            continue
        try:
            columns = design[rows][:, design[rows].any(axis=0)]
            variances[i] = _of_residuals(values[rows], columns, known_noise[rows])
        except ValueError as error:
            raise ValueError(f"For output {i}, {error}") from None
    if outputs.are_slopes:  # where they are missing or all zero, the others give the scale
        spreads = np.append(1, np.ptp(x[:, :-1], axis=0) ** 2)
        implied = ((variances * spreads).max() or 1) / (spreads + (spreads == 0))
        variances = np.where(variances > 0, variances, implied)
    return variances


def _of_residuals(values: np.ndarray, design: np.ndarray, known_noise: np.ndarray) -> float:
    """Rows count by their precision."""
    weights, variance = np.ones((len(values), 1)), 0.0
    for _ in range(20 if np.ptp(known_noise) else 1):
        basis = np.linalg.qr(weights * design)[0]
        residuals = weights * values - basis @ (basis.T @ (weights * values))
        variance = float(np.mean(residuals**2) / np.mean(weights**2))
        if variance <= 1e-26 * np.mean((weights * values) ** 2) / np.mean(weights**2):
            if len(values) == 1:
                return 1.0
            raise ValueError(
                "y is constant, or exactly linear in the covariates, so no variation is left for a "
                "kernel to fit. Check that it is the right column."
            )
        weights = variance / (variance + known_noise[:, None])
    return variance
