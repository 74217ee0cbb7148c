"""Greedy selection for several targets that every candidate conditions.

A candidate's gain is half the log of Var(candidate | picks) / Var(candidate | picks, targets), so
the work is to keep those two variances: by partial Cholesky factors, or by explicit precisions.
This is the paper's "Supernodes and blocked selection".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.control_flow import fori_loop, put_at, repeat, scan
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.selection.candidates import (
    Candidates,
    Selection,
    best_of,
    gain_of,
    negligible,
    scale_of,
)


class _ByCholesky(NamedTuple):
    """Gives the covariance of all points with one of them, given those added so far."""

    pool: Candidates

    def empty(self, size: int) -> Array:
        return jnp.zeros((size, len(self.pool.noise)), self.pool.noise.dtype)

    def add(self, state: Array, step: Array, pick: Array, scale: Array) -> tuple[Array, Array]:
        """The state with `pick` added, and its conditional covariances times `scale`."""
        column = self.pool.covariances(self.pool.points[:, pick]) - state[:, pick] @ state
        return put_at(state, step, column * scale), column * scale


class _ByPrecision(NamedTuple):
    """Likewise. It keeps only the picks and their precision, and evaluates covariances anew."""

    pool: Candidates

    def empty(self, size: int) -> tuple[Array, Array]:
        return jnp.zeros(size, jnp.int32), jnp.zeros((size, size), self.pool.noise.dtype)

    def add(self, state: Any, step: Array, pick: Array, scale: Array) -> tuple[Any, Array]:
        picks, precision = state
        points = self.pool.points
        known = pairwise(self.pool.kernel, points[:, picks], points[:, pick, None])
        weights = put_at(-precision @ known, step, jnp.ones_like(scale)) * scale
        picks = put_at(picks, step, pick)

        def accumulate(i: Array, column: Array) -> Array:
            return column + weights[i] * self.pool.covariances(points[:, picks[i]])

        column = fori_loop(0, step + 1, accumulate, jnp.zeros_like(self.pool.noise))
        return (picks, precision + jnp.outer(weights, weights)), column


def with_targets(candidates: Candidates, targets: Array) -> Candidates:
    """One pool: the candidates, then the noise-free targets (D, m)."""
    extra = (0, targets.shape[1])
    points, noise = jnp.hstack([candidates.points, targets]), jnp.pad(candidates.noise, extra)
    allowed = jnp.pad(candidates.allowed, extra, constant_values=True)
    return Candidates(candidates.kernel, points, noise, allowed)


def select_in_pool(pool: Any, m: int, k: int, method: str) -> Selection:
    """Pick k times the candidate that most lowers the log-determinant of the pool's last m."""
    count = len(pool.noise) - m
    conditioner: Any = _ByCholesky(pool) if method == "cholesky" else _ByPrecision(pool)
    priors, places = pool.variances(), jnp.arange(count + m, dtype=jnp.int32)
    floor = negligible(priors) * priors

    def condition(now: tuple, step: Array, pick: Array, taken: Array | bool = True) -> tuple:
        state, variances = now
        taken &= variances[pick] > floor[pick]  # a repeated target adds nothing
        scale = scale_of(variances[pick], taken)
        state, column = conditioner.add(state, step, pick, scale)
        return state, jnp.where((places == pick) & taken, 0, variances - column**2)

    def pick_one(carry: tuple, step: Array) -> tuple[tuple, Selection]:
        alone, given_targets = carry
        before, after = alone[1], given_targets[1]
        informative = (places < count) & (before > floor) & (before - after > floor)
        gains = jnp.where(informative, gain_of(before, jnp.where(after > floor, after, 0)), 0)
        pick = best_of(gains)
        taken = gains[pick] > 0
        carry = condition(alone, step, pick, taken), condition(given_targets, m + step, pick, taken)
        return carry, Selection(jnp.where(taken, pick, -1), gains[pick])

    empty = conditioner.empty(m + k), priors
    given_targets = repeat(0, m, lambda step, now: condition(now, step, count + step), empty)
    start = (conditioner.empty(k), priors), given_targets
    return pool.vetted(scan(pick_one, start, jnp.arange(k, dtype=jnp.int32))[1])
