"""Greedy selection for one target by a partial Cholesky factor, and pruning of its picks.

These functions treat one target; callers `vmap` them. A gain is the fall in the target's entropy,
half that of its log-variance, which is also the fall in a factor's KL divergence.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import get_at, put_at
from jaxchol._src.backend.mapping import VECTOR
from jaxchol._src.kernels.base import Kernel, pairwise

_ROUNDING_ERRORS = 64
_TIE = 1e-9  # scores this close count as equal, so that rounding does not decide on a grid


class Selection(NamedTuple):
    """The result of a selection.

    Attributes:
        indices: The candidates picked, shape (k,), in the order picked and padded with -1.
        gains: Shape (k,): by how much each pick lowered half the log-determinant of the targets'
            covariance, in nats. Zero for padding, and NaN if traced input was not valid.
    """

    indices: Array
    gains: Array


class Candidates(NamedTuple):
    kernel: Kernel
    points: Array  # (D, C)
    noise: Array  # (C,)
    allowed: Array  # (C,)

    def variances(self) -> Array:
        """With the noise, and zero where not allowed."""
        prior = pairwise(self.kernel, self.points, self.points) + self.noise
        return jnp.where(self.allowed, prior, 0)

    def covariances(self, point: Array) -> Array:
        return pairwise(self.kernel, self.points, point[:, None])

    def vetted(self, selection: Selection, valid: Array | bool = True) -> Selection:
        """The selection, or no picks and NaN gains if the input was not finite."""
        valid &= jnp.isfinite(self.variances()).all()
        picks, gains = selection
        return Selection(jnp.where(valid, picks, -1), jnp.where(valid, gains, jnp.nan))


def negligible(like: Array) -> Array:
    """The fraction of a variance that rounding makes up."""
    return _ROUNDING_ERRORS * jnp.finfo(like.dtype).eps


def best_of(scores: Array) -> Array:
    """The place of the greatest score, the first among ties."""
    # Two plain reductions vectorise; argmax does not.
    places, top = jnp.arange(len(scores), dtype=jnp.int32), _folded(jnp.maximum, scores).max()
    return _folded(
        jnp.minimum, jnp.where(scores >= top * (1 - _TIE), places, len(scores) - 1)
    ).min()


def _folded(combine: Callable, values: Array) -> Array:
    """Reduce to one vector by whole vectors, where the length allows."""
    if len(values) % VECTOR or len(values) > VECTOR**2:
        return values
    return functools.reduce(combine, values.reshape(-1, VECTOR))


def gain_of(before: Array, after: Array) -> Array:
    """The gain of a variance that falls; capped, since `after` may round to zero or below."""
    return jnp.log(before / jnp.maximum(after, negligible(before) * before)) / 2


class Conditioned(NamedTuple):
    """A selection, with the Cholesky factor C of its picks and the target."""

    selection: Selection
    below: Array  # (k, k): below[j, i] is C[i, j] for i > j
    scales: Array  # (k,): 1 / C[j, j], and zero for padding
    loadings: Array  # (k,): the target's row of C
    variance: Array  # the target's, given the picks

    def whiten(self, values: Array) -> Array:
        """inv(C) @ values, for values (k, R) at the picks."""

        def substitute(j: Array, solved: Array) -> Array:
            rest = get_at(values, j) - get_at(self.below, j, axis=1) @ solved
            return put_at(solved, j, rest * get_at(self.scales, j))

        return lax.fori_loop(0, len(values), substitute, jnp.zeros_like(values))


def select_for_one(
    candidates: Candidates, target: Array, target_noise: Array, k: int, keep_positive: bool
) -> Conditioned:
    """Pick k times the candidate that most lowers the target's variance, in O(C k^2).

    With `keep_positive`, stop short of a variance that a factor could not tell from zero.
    """
    priors, places = candidates.variances(), jnp.arange(len(candidates.noise))
    prior = pairwise(candidates.kernel, target, target) + target_noise
    tiny = negligible(prior)

    def choose(factor: Array, variances: Array, cross: Array, left: Array) -> tuple:
        informative = (variances > tiny * priors) & (cross**2 > tiny**2 * prior * priors)
        scores = jnp.where(informative, cross**2 / jnp.where(informative, variances, 1), 0)
        pick = best_of(scores)
        taken = scores[pick] > 0
        if keep_positive:  # but a repeated site is taken, so that the factor fails on it
            taken &= (left - scores[pick] > tiny * prior) | (left == prior)
        scale = lax.rsqrt(jnp.where(taken, variances[pick], 1)) * taken
        loading = cross[pick] * scale
        # Sliced here for the next step: XLA would not vectorise them fused into their users.
        chosen = jnp.where(taken, pick, -1), scale, loading, factor[:, pick]
        return factor, variances, cross, left, candidates.points[:, pick], chosen

    def condition(carry: tuple, j: Array) -> tuple[tuple, tuple]:
        factor, variances, cross, left, point, chosen = carry
        pick, scale, loading, row = chosen
        column = (candidates.covariances(point) - row @ factor) * scale
        variances = jnp.where(places == pick, 0, variances - column**2)
        state = put_at(factor, j, column), variances, cross - loading * column, left - loading**2
        return choose(*state), (chosen, left)

    start = jnp.zeros((k, len(priors)), prior.dtype), priors, candidates.covariances(target), prior
    end, ((picks, scales, loadings, rows), before) = lax.scan(
        condition, choose(*start), jnp.arange(k, dtype=jnp.int32)
    )
    gains = jnp.where(picks >= 0, gain_of(before, before - loadings**2), 0)
    selection = candidates.vetted(Selection(picks, gains), jnp.isfinite(prior))
    return Conditioned(selection, rows.T, scales, loadings, end[3] + 0 * selection.gains[0])


def prune(picked: Conditioned, keep: int) -> Selection:
    """Drop the least useful pick until `keep` are left, and rank all picks by how long they lasted.

    Dropping pick j adds weight[j]^2 / precision[j, j] to the target's variance. A dropped pick's
    gain is the highest cost paid up to its drop, and that of a survivor is infinite.
    """
    picks, size = picked.selection.indices, len(picked.scales)
    root = picked.whiten(jnp.eye(size, dtype=picked.scales.dtype))
    places = jnp.arange(size)

    def drop(carry: tuple, step: Array) -> tuple[tuple, None]:
        downdates, diagonal, weights, variance, cost, ranks, gains = carry
        usable = diagonal > 0
        costs = jnp.where(usable, weights**2 / jnp.where(usable, diagonal, 1), 0)
        # Padding goes first; among equals, the latest pick.
        merit = jnp.where(
            ranks >= 0, 0, jnp.where(picks < 0, jnp.inf, 1 / (costs / variance + 1e-30))
        )
        worst = size - 1 - best_of(merit[::-1])
        scale = lax.rsqrt(jnp.where(usable[worst], diagonal[worst], jnp.inf))
        column = (root[:, worst] @ root - downdates[:, worst] @ downdates) * scale
        cost = jnp.maximum(cost, jnp.log1p(costs[worst] / variance) / 2)
        return (
            put_at(downdates, step, column),
            diagonal - column**2,
            weights - column * weights[worst] * scale,
            variance + costs[worst],
            cost,
            jnp.where(places == worst, size - 1 - step, ranks),
            put_at(gains, size - 1 - step, cost),
        ), None

    variance = jnp.maximum(picked.variance, jnp.finfo(root.dtype).tiny ** 0.5)
    start = (
        jnp.zeros((size - keep, size), root.dtype),
        jnp.ones(size, root.dtype) @ root**2,
        picked.loadings @ root,
        variance,
        jnp.zeros_like(variance),
        jnp.full(size, -1, jnp.int32),
        jnp.full(size, jnp.inf, root.dtype),
    )
    (*_, ranks, gains), _ = lax.scan(drop, start, jnp.arange(size - keep, dtype=jnp.int32))
    ranks = jnp.where(ranks >= 0, ranks, jnp.cumsum(ranks < 0, dtype=jnp.int32) - 1)
    ranked = jnp.where(ranks[:, None] == places[None], picks[:, None], -1).max(axis=0)
    return Selection(ranked, jnp.where(ranked >= 0, gains, 0) + 0 * picked.variance)


def select_by_correlation(
    candidates: Candidates, target: Array, target_noise: Array, k: int
) -> Selection:
    """The k candidates most correlated with the target, each with the gain it has alone."""
    variances = candidates.variances()
    prior = pairwise(candidates.kernel, target, target) + target_noise
    falls = jnp.where(variances > 0, candidates.covariances(target) ** 2 / variances, -1)
    falls, picks = lax.top_k(falls, k)
    gains = jnp.where(falls >= 0, gain_of(prior, prior - falls), 0)
    return candidates.vetted(
        Selection(jnp.where(falls >= 0, picks, -1), gains), jnp.isfinite(prior)
    )
