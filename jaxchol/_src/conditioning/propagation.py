"""Expectation propagation (Minka, 2001): the pseudo-observations of a family that is not normal.

Leaving a row's pseudo-observation out gives its cavity, a normal distribution of its eta. The new
pseudo-observation gives the cavity the same mean and variance as the row's true likelihood would.
All rows are updated at once. The loop knows the solver only by what it says of rows left out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled, is_outermost
from jaxchol._src.backend.control_flow import while_loop
from jaxchol._src.conditioning.likelihood import LeftOut
from jaxchol._src.inputs.checks import ArrayLike

MOST_ROUNDS = 200
_LEAST_STEP = 0.05  # the share of an update that is taken
# Powers of the precision. A cavity is a difference, and so are the moments that follow from it.
_NARROWEST, _WIDEST = 0.5, -0.35  # a cavity's variance over the row's noise: 1e-8 and 3e5
_FAINTEST = 0.4  # a row's precision over that of its cavity: 5e-7


class PseudoObservations(NamedTuple):
    """For each row, a normal observation of eta that stands in for y."""

    values: ArrayLike  # (N,)
    noise: ArrayLike  # (N,)


LeaveOut = Callable[[PseudoObservations], LeftOut]


class Responses(NamedTuple):
    """The rows' true likelihoods. The arrays have shape (N,)."""

    log_evidence: Callable[..., Array]  # of one row's y, its cavity's two moments, and `known`
    y: ArrayLike
    known: ArrayLike  # trials or limits
    is_row: ArrayLike  # false for padding


class Cavities(NamedTuple):
    mean: ArrayLike  # (N,)
    variance: ArrayLike  # (N,)

    @classmethod
    def of(cls, pseudo: PseudoObservations, found: LeftOut) -> "Cavities":
        """Beyond the bounds on its variance, a cavity has no say, or the row has none."""
        eps, noise = np.finfo(pseudo.noise.dtype).eps, pseudo.noise
        ratio = 1 / jnp.maximum(found.precisions * noise, eps**-_WIDEST) - 1
        variance = noise * jnp.maximum(ratio, eps**_NARROWEST)
        return cls(pseudo.values - found.duals[:, 0] * (variance + noise), variance)


class _Round(NamedTuple):
    pseudo: PseudoObservations
    mismatch: ArrayLike  # (2, N): the last update, in the rows' own standard deviations
    step: ArrayLike  # the share of it that was taken
    size: ArrayLike  # its root mean square
    rounds: ArrayLike


def propagate(
    left_out: LeaveOut, responses: Responses, start: PseudoObservations, tolerance: float
) -> tuple[PseudoObservations, Array]:
    """The fixed point, and whether a round changed the pseudo-observations by under `tolerance`."""

    def next_round(last: _Round) -> _Round:
        return _updated(responses, last, left_out(last.pseudo))

    def goes_on(last: _Round) -> ArrayLike:
        size, count = jax.device_get(last[-2:]) if is_outermost() else last[-2:]
        return (size > tolerance) & (count < MOST_ROUNDS)

    one = np.ones((), start.noise.dtype)
    last = _Round(start, np.zeros((2, len(start.noise)), one.dtype), one, one, np.int32(0))
    if not is_outermost():
        last = while_loop(goes_on, next_round, last)
    while is_outermost() and goes_on(last):  # as the dense solver needs, between its stages
        last = next_round(last)
    return last.pseudo, last.size <= tolerance


@compiled()
def matched(responses: Responses, cavities: Cavities) -> PseudoObservations:
    """The slope and curvature of the log-evidence in the cavity's mean give the two moments.

    A row that would widen its cavity, as an outlier does, gets next to no precision, and still
    moves the mean by the right amount.
    """
    log_evidence, y, known, is_row = responses
    (mean, variance), eps = cavities, np.finfo(y.dtype).eps

    def slopes_at(mean: Array) -> Array:
        return jax.vmap(jax.grad(log_evidence, 1))(y, mean, variance, known)

    slopes, seconds = jax.jvp(slopes_at, (mean,), (jnp.ones_like(mean),))
    precisions = -seconds / jnp.maximum(1 + variance * seconds, eps**0.75)
    precisions = jnp.maximum(precisions, eps**_FAINTEST * _usual(precisions, variance, is_row))
    values = mean + slopes * (variance + 1 / precisions)
    return PseudoObservations(jnp.where(is_row, values, 0), jnp.where(is_row, 1 / precisions, 1))


def _usual(precisions: Array, variances: Array, is_row: Array) -> Array:
    """What a row's precision is compared with: its cavity's, or else the mean of the rows'."""
    overall = jnp.mean(jnp.abs(precisions), where=is_row) + np.finfo(variances.dtype).tiny ** 0.25
    return jnp.minimum(1 / variances, overall)


@compiled(work="chunks")
def _updated(responses: Responses, last: _Round, found: LeftOut) -> _Round:
    """The step is Aitken's, so it shortens where the updates swing to and fro."""
    old, cavities = last.pseudo, Cavities.of(last.pseudo, found)
    new, is_row = matched(responses, cavities), responses.is_row
    # The changes of each row's precision, and of its pull on eta at the posterior mean.
    eta, firmer = old.values - old.noise * found.duals[:, 0], 1 / new.noise - 1 / old.noise
    pull = (new.values - eta) / new.noise - found.duals[:, 0]
    scale = 1 / old.noise + 1 / new.noise + _usual(1 / new.noise, cavities.variance, is_row)
    mismatch = jnp.where(is_row[None], jnp.stack([pull * scale**-0.5, firmer / scale]), 0)

    change = last.mismatch - mismatch
    step = last.step * jnp.sum(last.mismatch * change) / jnp.sum(change**2)
    step = jnp.where(step > 0, jnp.clip(step, _LEAST_STEP, 1), last.step)
    noise = 1 / (1 / old.noise + step * firmer)
    values = old.values + step * noise / new.noise * (new.values - old.values)
    size = jnp.sqrt(jnp.sum(mismatch**2) / is_row.sum(dtype=noise.dtype))
    return _Round(PseudoObservations(values, noise), mismatch, step, size, last.rounds + 1)


def log_ratio(responses: Responses, pseudo: PseudoObservations, cavities: Cavities) -> Array:
    """What the log-likelihood of y exceeds that of the pseudo-observations by.

    Each row adds the logarithm of the ratio of their two densities under its cavity. At the fixed
    point that is stationary in the cavity, so the gradient in the kernel is that of Gaussian data.
    """
    log_evidence, y, known, is_row = responses
    variance = cavities.variance + pseudo.noise
    normal = (pseudo.values - cavities.mean) ** 2 / variance + jnp.log(2 * math.pi * variance)
    return jnp.sum(jax.vmap(log_evidence)(y, *cavities, known) + normal / 2, where=is_row)
