"""Every note that a model can carry: what to distrust, and what to do about it."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxchol._src.inference.passes.gaussian_stages import LEAST_NOISE
from jaxchol._src.models.methods.interface import Fit
from jaxchol._src.models.methods.process import ConditionedProcess, tolerated_divergence
from jaxchol._src.models.specification.specification import Specification

UPDATED = "Rows were added after the fit, which the covariance parameters have not seen."
CONSTANT = "y is constant, so nothing was estimated: variances that are not held are all but zero."
_COARSE = "The approximation is coarse:"
_NOTED, _NOTED_PER_SITE = 10, 0.01  # nats of divergence; the latter moves a mean by 0.14 sd
_MOST_LAPLACE_ERROR = 0.1  # in the log-likelihood of a row
_NEGLIGIBLE_MOVE = 1e-3  # of a row's mean, beside the greatest


class Unfinished(tuple[str, ...]):
    """Notes without that on the divergence, whose estimate waits until someone asks."""


def on_divergence(process: ConditionedProcess) -> Iterator[str]:
    approximation, sites = process.model.approximation, len(process.sites.x)
    divergence = process.divergence(approximation)
    if not divergence <= max(min(_NOTED, _NOTED_PER_SITE * sites), tolerated_divergence(sites)):
        k, shared, *_ = approximation
        yield (
            f"{_COARSE} about {divergence:,.0f} nats from the exact process. The log-likelihood "
            "and AIC may be off by as much, and predictions are less precise than they could be. "
            f"For a closer fit, pass k={2 * k}, shared={max(2 * shared, 200)} or more."
        )


def after_update(notes: Iterable[str]) -> Unfinished:
    kept = [note for note in notes if note != UPDATED and not note.startswith(_COARSE)]
    return Unfinished([*kept, UPDATED])


def notes_on(fit: Fit) -> Iterator[str]:
    estimates, diagnostics = fit.estimates, fit.diagnostics
    if not estimates.converged:
        yield "The optimiser stopped before it converged."
    for name, error in estimates.parameter_errors.items():
        if np.isinf(error).any() and name == "noise":
            yield "noise is at its boundary: the data do not tell it from zero."
        elif np.isinf(error).any():
            yield f"{name} is at a boundary or not determined by the data."
    if diagnostics.is_noise_floored:
        yield (
            f"The noise is kept to at least {LEAST_NOISE:g} of the variance, the least that "
            "float64 resolves, and that limits this fit. If y has a steep trend, pass it as "
            "covariates."
        )
    if diagnostics.is_noise_heavy:
        obstacle = (
            estimates.model.obstacle_to_latent() or "fitted worse or, in over 4-D, was not tried"
        )
        yield (
            "The noise is heavy, so predictions from 40 points are less precise than they could "
            f"be: raise k in predict. The latent route, which mends that, {obstacle}."
        )
    if diagnostics.repaired_pivots:
        yield (
            f"{diagnostics.repaired_pivots} pivots of the incomplete factor failed and were "
            "replaced, so the log-likelihood and the variances are rough. Raise k, or use a "
            "rougher kernel."
        )
    if diagnostics.lacks_logarithm:
        yield (
            "y fits the logarithm of the offset clearly better than the offset itself. It is "
            "added on the link scale: for an effort, an area or an exposure, pass its logarithm."
        )
    # Each of these causes the next, so only the first is told.
    if diagnostics.unbounded_weights.size:
        yield _on_separation(estimates.model, diagnostics.unbounded_weights)
    elif diagnostics.is_saturated:
        yield (
            "The field separates the outcomes almost perfectly. Its variance is then poorly "
            "determined, and the probabilities are too cautious."
        )
    elif abs(error := diagnostics.laplace_error) > _MOST_LAPLACE_ERROR:
        yield (
            f"The Laplace approximation is poor here: it is off by about {error:.2f} a row in the "
            "log-likelihood. The fit corrects for that, but predictions do not. Hold the "
            "lengthscale or the family's parameters at plausible values with fixed."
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
            "covariates separate it perfectly. No estimate is of use."
        )
    return (
        f"There is no finite estimate for {names}: the covariates separate {len(rows)} rows "
        f"perfectly, the first being row {rows[0]}, as when a class holds only zeros. Predictions "
        "for such rows lie at that end of the range, and their variances are too small. To avoid "
        "that, merge the class with another."
    )
