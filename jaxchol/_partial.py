"""Greedy selection for a supernode, where a candidate conditions only some of the targets.

Targets and picks stand in one sequence, each conditioned on those before it. A pick is inserted
into that sequence's Cholesky factor, and the columns behind it get a rank-one downdate.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._greedy import Candidates, Selection, best_of, negligible
from jaxchol._loops import only_if, put_at

_RUN = 32  # rows summed by one triangular matrix product
_UNUSED = 2**30


class _Sequence(NamedTuple):
    factor: Array  # (T, C): a Cholesky column for each target or pick, in the order of insertion
    ranks: Array  # (T,): where each stands in the sequence
    variances: Array  # (M, C): each point's variance, given what stands before each target


def select_partially(
    pool: Candidates, ranks: Array, targets: Array, k: int, per_nonzero: bool
) -> Selection:
    """Pick k points of the pool for its `targets` (M,), which are in rank order and padded with -1.

    A point conditions the targets of higher rank. This takes O(C (k + M)^2).
    """
    priors, places, m = pool.variances(), jnp.arange(len(ranks)), len(targets)
    tiny = negligible(priors)
    conditions = (ranks[None] < ranks[targets][:, None]) & (targets >= 0)[:, None]
    nonzeros = conditions.sum(axis=0).astype(priors.dtype)

    def insert(now: _Sequence, slot: Array, pick: Array) -> _Sequence:
        def gather() -> tuple[Array, Array, Array]:
            prior = pool.covariances(pool.points[:, pick]) + pool.noise * (places == pick)
            return prior, now.factor[:, pick] * (pick >= 0), now.ranks < ranks[pick]

        prior, weights, ahead = only_if(slot >= 0, gather)
        column = prior - (weights * ahead) @ now.factor
        taken = (pick >= 0) & (column[pick] > tiny * priors[pick])
        column *= lax.rsqrt(jnp.where(taken, column[pick], jnp.inf))
        # prior - explained is the pick's covariance, given what stands before each column.
        explained = _sums_before(now.ranks, weights, now.factor)

        def coefficients() -> tuple[Array, Array]:
            variance = jnp.maximum(prior[pick] - explained[:, pick], tiny * priors[pick])
            precision = jnp.where(~ahead & taken, 1 / variance, 0)
            return precision, lax.rsqrt(jnp.maximum(1 - precision * weights**2, tiny))

        precision, stretch = only_if(slot >= 0, coefficients)
        given = prior[None] - explained
        factor = (now.factor - (precision * weights)[:, None] * given) * stretch[:, None]
        return _Sequence(
            put_at(factor, slot, column),
            put_at(now.ranks, slot, jnp.where(taken, ranks[pick], _UNUSED)),
            now.variances - given[:m] ** 2 * precision[:m, None],
        )

    def add_target(carry: tuple, step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (factor, variances), (slot, target) = carry, step
        column = pool.covariances(pool.points[:, target]) + pool.noise * (places == target)
        column -= factor[:, target] @ factor
        taken = (target >= 0) & (variances[target] > tiny * priors[target])
        column *= lax.rsqrt(jnp.where(taken, variances[target], jnp.inf))
        return (put_at(factor, slot, column), variances - column**2), variances

    def pick_one(carry: tuple, slot: Array) -> tuple[tuple, Selection]:
        now, free = carry
        # A point that some target's predecessors already explain would make its block singular.
        variances = jnp.where(now.variances > tiny * priors[None], now.variances, jnp.nan)
        kept = jnp.where(conditions, jnp.maximum(1 - now.factor[:m] ** 2 / variances, tiny), 1)
        kept = functools.reduce(jnp.multiply, kept) if m <= _RUN else kept.prod(axis=0)
        gains = jnp.where(free & (kept < 1), -jnp.log(jnp.maximum(kept, 1e-37)) / 2, 0)
        pick = best_of(gains / jnp.maximum(nonzeros, 1) if per_nonzero else gains)
        gain = gains[pick]
        pick = jnp.where(gain > 0, pick, -1)
        return (insert(now, slot, pick), free & (places != pick)), Selection(pick, gain)

    slots = jnp.arange(m + k, dtype=jnp.int32)
    empty = jnp.zeros((m, len(ranks)), priors.dtype)
    (factor, _), variances = lax.scan(add_target, (empty, priors), (slots[:m], targets))
    start = _Sequence(
        jnp.pad(factor, ((0, k), (0, 0))),
        jnp.pad(jnp.where(targets >= 0, ranks[targets], _UNUSED), (0, k), constant_values=_UNUSED),
        variances,
    )
    free = pool.allowed & ~(places[None] == targets[:, None]).any(axis=0)
    return pool.vetted(lax.scan(pick_one, (start, free), slots[m:])[1])


def _sums_before(ranks: Array, weights: Array, rows: Array) -> Array:
    """For each row (T, C), the weighted sum of the rows of lower rank, in O(T C)."""
    size = len(rows)
    if size <= 2 * _RUN:
        return jnp.where(ranks[None] < ranks[:, None], weights[None], 0) @ rows
    order = jnp.argsort(ranks)
    runs = jnp.pad((weights[:, None] * rows)[order], ((0, -size % _RUN), (0, 0)))
    runs = runs.reshape(-1, _RUN, rows.shape[1])
    totals = runs.sum(axis=1)
    earlier = jnp.tri(len(runs), k=-1, dtype=rows.dtype) @ totals
    sums = jnp.einsum("ij,rjc->ric", jnp.tri(_RUN, k=-1, dtype=rows.dtype), runs) + earlier[:, None]
    return sums.reshape(-1, rows.shape[1])[jnp.argsort(order)]
