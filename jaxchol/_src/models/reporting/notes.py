"""Every note that a model can carry: what to distrust, and what to do about it."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxchol._src.conditioning.likelihood import LEAST_NOISE
from jaxchol._src.geometry.repeats import distinct_sites
from jaxchol._src.models.process.estimates import Diagnostics, Estimates
from jaxchol._src.models.process.sites import DIVERGENCE_PER_SITE, tolerated_divergence
from jaxchol._src.models.specification.specification import Specification

_ADDED = "Rows were added after the fit"
UPDATED = f"{_ADDED}. The covariance parameters were not estimated again; to do so, call fit."
CONSTANT = "y is constant, so nothing was estimated. Variances that are not fixed are almost zero."
_COARSE = "The approximation is coarse:"
_NOTED = 10  # nats of divergence
_NEGLIGIBLE_MOVE = 1e-3  # of a row's mean, beside the greatest


def with_divergence(estimates: Estimates, divergence: float) -> Estimates:
    """And with its note, if it needs one. The estimate may have waited until someone asked."""
    (k, shared, *_), x = estimates.model.approximation, estimates.model.data.x
    notes = [note for note in estimates.notes if _COARSE not in note]
    sites = len(distinct_sites(x)[0])
    if not divergence <= max(min(_NOTED, DIVERGENCE_PER_SITE * sites), tolerated_divergence(sites)):
        notes.append(
            f"{_COARSE} about {divergence:,.0f} nats from the exact process. The log-likelihood "
            "may be off by about that much, and the AIC by twice that. Predictions are less "
            "precise than they could be. "
            f"For a closer fit, pass k={2 * k}, shared={max(2 * shared, 200)} or more."
        )
    return estimates._replace(notes=tuple(notes), divergence=divergence)


def after_update(notes: Iterable[str]) -> tuple[str, ...]:
    return *(note for note in notes if not note.startswith(_ADDED)), UPDATED


def notes_on(estimates: Estimates, diagnostics: Diagnostics) -> Iterator[str]:
    if diagnostics.is_unsettled:
        yield (
            "Expectation propagation did not converge, so the log-likelihood and the predictions "
            "may be wrong. The usual cause is data that contradict the model sharply. Hold the "
            "family's parameters fixed at plausible values, or choose another family."
        )
    elif not estimates.converged:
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
    if diagnostics.repaired_pivots:
        yield (
            f"The sparse factorization broke down at {diagnostics.repaired_pivots} of the sites "
            "and was patched, so the log-likelihood and the variances are less accurate. Raise k, "
            "or use a rougher kernel."
        )
    if diagnostics.copies:
        yield (
            f"{diagnostics.copies:,} rows are exact copies of others, and no site has two "
            "different values. Each counts once in the estimates and the log-likelihood."
        )
    if diagnostics.unbounded.size:
        yield _on_separation(estimates.model, diagnostics.unbounded)


def _on_separation(model: Specification, directions: np.ndarray) -> str:
    design = model.regression().design
    moves = np.abs(design @ directions)
    least = _NEGLIGIBLE_MOVE * moves.max(axis=0)
    rows = np.flatnonzero((moves > least).any(axis=1))
    takes_part = (np.abs(design).max(axis=0)[:, None] * np.abs(directions) > least).any(axis=1)
    slopes = takes_part.reshape(model.design.blocks, -1).any(axis=0)[model.design.has_constant :]
    names = ", ".join(np.compress(slopes, model.data.coding.labels)) or "the mean"
    cause = "y is all at one end of its range, or the covariates separate it perfectly"
    if len(rows) < len(design):
        cause = f"the covariates separate {len(rows)} rows perfectly, like a class of only zeros"
    return (
        f"The data give no finite estimate for {names}: {cause}. So a weak prior bounds it. Read "
        "the intervals for such rows, and not the estimate alone."
    )
