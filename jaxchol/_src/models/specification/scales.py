"""The variance that the data leave for a kernel and its noise to explain."""

import numpy as np

from jaxchol._src.models.specification.specification import Specification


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
