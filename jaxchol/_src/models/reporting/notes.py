"""Every note that a model can carry: what to distrust, and what to do about it."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxchol._src.inference.passes.gaussian_stages import LEAST_NOISE
from jaxchol._src.models.methods.interface import Fit
from jaxchol._src.models.methods.process import (
    DIVERGENCE_PER_SITE,
    ConditionedProcess,
    tolerated_divergence,
)
from jaxchol._src.models.specification.specification import Specification

_ADDED = "Rows were added after the fit"
UPDATED = f"{_ADDED}. The covariance parameters were not estimated again; to do so, call fit."
CONSTANT = "y is constant, so nothing was estimated. Variances that are not fixed are almost zero."
_COARSE = "The approximation is coarse:"
_NOTED = 10  # nats of divergence
_MOST_LAPLACE_ERROR = 0.1  # in the log-likelihood of a row
_NEGLIGIBLE_MOVE = 1e-3  # of a row's mean, beside the greatest


class Unfinished(tuple[str, ...]):
    """Notes without that on the divergence, whose estimate waits until someone asks."""


def on_divergence(process: ConditionedProcess) -> Iterator[str]:
    approximation, sites = process.model.approximation, len(process.sites.x)
    divergence = process.divergence(approximation)
    if not divergence <= max(min(_NOTED, DIVERGENCE_PER_SITE * sites), tolerated_divergence(sites)):
        k, shared, *_ = approximation
        yield (
            f"{_COARSE} about {divergence:,.0f} nats from the exact process. The log-likelihood "
            "may be off by about that much, and the AIC by twice that. Predictions are less "
            "precise than they could be. "
            f"For a closer fit, pass k={2 * k}, shared={max(2 * shared, 200)} or more."
        )


def after_update(notes: Iterable[str]) -> Unfinished:
    kept = [note for note in notes if not note.startswith((_ADDED, _COARSE))]
    return Unfinished([*kept, UPDATED])


def notes_on(fit: Fit) -> Iterator[str]:
    estimates, diagnostics = fit.estimates, fit.diagnostics
    if not estimates.converged:
        yield (
            "The optimiser stopped before it converged, so the estimates may not be the best. "
            "Try a simpler kernel, or hold a parameter fixed."
        )
    for name, error in estimates.parameter_errors.items():
        if np.isinf(error).any() and name == "noise":
            yield "noise is at its boundary: the estimate is in effect zero, so there is no nugget."
        elif np.isinf(error).any():
            yield (
                f"{name} is at a boundary or not determined by the data, so it has no standard "
                "error. Hold it fixed, or simplify the model."
            )
    if diagnostics.is_noise_floored:
        yield (
            f"The noise cannot go below {LEAST_NOISE:g} of the field's variance in float64, but "
            "these data call for less. Finer detail is treated as noise. If y has a steep trend, "
            "pass the trend as covariates."
        )
    if diagnostics.is_noise_heavy:
        latent = (
            "would help too, but does not work with reml or replicates"
            if estimates.model.obstacle_to_latent()
            else "fitted worse, or was not tried because x has over four columns"
        )
        yield (
            "The noise is heavy, so 40 neighbours are too few to average it out. For more precise "
            f"predictions, raise k in predict. A latent field (latent=True) {latent}."
        )
    if diagnostics.repaired_pivots:
        yield (
            f"The sparse factorization broke down at {diagnostics.repaired_pivots} of the sites "
            "and was patched, so the log-likelihood and the variances are less accurate. Raise k, "
            "or use a rougher kernel."
        )
    if diagnostics.lacks_logarithm:
        yield (
            "y fits the logarithm of the offset clearly better than the offset itself. An offset "
            "is added on the link scale. For an effort, an area or an exposure, pass its logarithm."
        )
    # Each of these causes the next, so only the first is told.
    if diagnostics.unbounded_weights.size:
        yield _on_separation(estimates.model, diagnostics.unbounded_weights)
    elif diagnostics.is_saturated:
        yield (
            "The field separates the outcomes almost perfectly. Its variance is then poorly "
            "determined, and the probabilities are too cautious. Hold the variance fixed."
        )
    elif abs(error := diagnostics.laplace_error) > _MOST_LAPLACE_ERROR:
        yield (
            f"The Laplace approximation is poor here: it is off by about {error:.2f} per row in "
            "the log-likelihood. The fit corrects for that, but predictions do not. Hold the "
            "lengthscale or the family's parameters fixed at plausible values."
        )


def _on_separation(model: Specification, directions: np.ndarray) -> str:
    design = model.regression().design
    moves = np.abs(design @ directions)
    least = _NEGLIGIBLE_MOVE * moves.max(axis=0)
    rows = np.flatnonzero((moves > least).any(axis=1))
    takes_part = (np.abs(design).max(axis=0)[:, None] * np.abs(directions) > least).any(axis=1)
    slopes = takes_part.reshape(model.design.blocks, -1).any(axis=0)[model.design.has_constant :]
    names = ", ".join(np.compress(slopes, model.data.coding.labels)) or "the mean"
    if len(rows) == len(design):
        return (
            f"There is no finite estimate for {names}: y is all at one end of its range, or the "
            "covariates separate it perfectly. Do not use this fit."
        )
    return (
        f"There is no finite estimate for {names}: the covariates separate {len(rows)} rows "
        f"perfectly, the first being row {rows[0]}, as when a class holds only zeros. Predictions "
        "for such rows are extreme (such as a rate of zero), and their variances are too small. "
        "Merge the class with another."
    )
