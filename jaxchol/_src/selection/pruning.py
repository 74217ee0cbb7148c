"""Backward elimination: drop the picks that later ones have made redundant.

In a supernode, a pick conditions only some of the targets.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import get_at, put_at, scan
from jaxchol._src.backend.elementary import vector_log
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.selection.candidates import Candidates, Selection, best_of, negligible
from jaxchol._src.selection.one_target import Conditioned


def prune(picked: Conditioned, keep: int) -> Selection:
    """Drop the least useful pick until `keep` are left, and rank all picks by how long they lasted.

    Dropping pick j adds weight[j]^2 / precision[j, j] to the target's variance. A dropped pick's
    gain is the highest cost paid up to its drop, and that of a survivor is infinite.
    """
    picks, size = picked.selection.indices, len(picked.scales)
    root = picked.whiten(jnp.eye(size, dtype=picked.scales.dtype))
    places = jnp.arange(size, dtype=jnp.int32)

    def drop(carry: tuple, step: Array) -> tuple[tuple, None]:
        downdates, diagonal, weights, variance, cost, ranks, gains = carry
        usable = diagonal > 0
        costs = jnp.where(usable, weights**2 / jnp.where(usable, diagonal, 1), 0)
        # Padding goes first; among equals, the latest pick.
        merit = jnp.where(picks < 0, jnp.inf, 1 / (costs / variance + 1e-30))
        merit = jnp.where(ranks >= 0, 0, merit)
        worst = size - 1 - best_of(merit[::-1])
        scale = lax.rsqrt(jnp.where(usable[worst], diagonal[worst], jnp.inf))
        column = (root[:, worst] @ root - downdates[:, worst] @ downdates) * scale
        cost = jnp.maximum(cost, jnp.log1p(costs[worst] / variance) / 2)
        downdates, diagonal = put_at(downdates, step, column), diagonal - column**2
        weights, variance = weights - column * weights[worst] * scale, variance + costs[worst]
        rank = size - 1 - step
        ranks, gains = jnp.where(places == worst, rank, ranks), put_at(gains, rank, cost)
        return (downdates, diagonal, weights, variance, cost, ranks, gains), None

    variance = jnp.maximum(picked.variance, jnp.finfo(root.dtype).tiny ** 0.5)
    downdates = jnp.zeros((size - keep, size), root.dtype)
    diagonal, weights = jnp.ones(size, root.dtype) @ root**2, picked.loadings @ root
    ranks, gains = jnp.full(size, -1, jnp.int32), jnp.full(size, jnp.inf, root.dtype)
    start = downdates, diagonal, weights, variance, jnp.zeros_like(variance), ranks, gains
    (*_, ranks, gains), _ = scan(drop, start, jnp.arange(size - keep, dtype=jnp.int32))
    ranks = jnp.where(ranks >= 0, ranks, jnp.cumsum(ranks < 0, dtype=jnp.int32) - 1)
    ranked = jnp.where(ranks[:, None] == places[None], picks[:, None], -1).max(axis=0)
    return Selection(ranked, jnp.where(ranked >= 0, gains, 0) + 0 * picked.variance)


def prune_partially(pool: Candidates, targets: Array, picked: Selection) -> Selection:
    """Rank the picks by dropping them all, the least useful for each nonzero first.

    Picks and targets stand in the pool's order, with the inverse Cholesky factor U. With S the
    running sum of U^2 down column p, dropping p multiplies target t's variance by S[t] / S[t - 1].
    A pick's gain for each nonzero is the highest such cost paid up to its drop.
    """
    k, count = len(picked.indices), len(pool.noise)
    chosen = jnp.concatenate([picked.indices, targets])
    places = jnp.arange(len(chosen), dtype=jnp.int32)
    keys = jnp.where(chosen >= 0, chosen, count + places)
    moves = (keys[None] < keys[:, None]).sum(axis=1, dtype=jnp.int32)[None] == places[:, None]
    sequence = jnp.where(moves, chosen[None], -1).max(axis=1)  # a sort that one kernel can hold
    is_target = moves[:, k:].any(axis=1) & (sequence >= 0)
    nonzeros = (is_target[None] & (places[None] > places[:, None])).sum(axis=1, dtype=jnp.int32)
    nonzeros = jnp.maximum(nonzeros, 1).astype(pool.noise.dtype)

    def drop(carry: tuple, _: None) -> tuple[tuple, tuple]:
        root, costs, is_left, highest = carry
        worst = best_of(jnp.where(is_left, nonzeros / (costs + 1e-30), 0))
        is_real = get_at(is_left, worst)
        highest = jnp.maximum(highest, get_at(costs / nonzeros, worst))
        pick = jnp.where(is_real, get_at(sequence, worst), -1)
        gain = jnp.where(is_real, highest * get_at(nonzeros, worst), 0)
        root, costs = _without(root, is_real & (places == worst), is_target)
        return (root, costs, is_left & (places != worst), highest), (pick, gain)

    root, costs = _without(_inverse_factor(pool, sequence), places < 0, is_target)
    start = root, costs, (sequence >= 0) & ~is_target, jnp.zeros((), root.dtype)
    picks, gains = scan(drop, start, length=k)[1]
    back = (picks >= 0).sum(dtype=jnp.int32) - 1 - places[:k]
    gains = jnp.where(back >= 0, gains[back], 0) + 0 * picked.gains
    return Selection(jnp.where(back >= 0, picks[back], -1), gains)


def _inverse_factor(pool: Candidates, sequence: Array) -> Array:
    """inv(C) for the Cholesky factor C of these points, with rows of zeros for -1."""
    points, noise = pool.points[:, sequence], pool.noise[sequence]
    places = jnp.arange(len(sequence), dtype=jnp.int32)

    def append(root: Array, t: Array) -> tuple[Array, None]:
        column = pairwise(pool.kernel, points, get_at(points, t, axis=1)[:, None])
        loadings, prior = root @ column, get_at(column + noise, t)
        variance = jnp.maximum(prior - loadings @ loadings, negligible(prior) * prior)
        row = (jnp.where(places == t, 1, 0) - loadings @ root) * lax.rsqrt(variance)
        return put_at(root, t, jnp.where(get_at(sequence, t) >= 0, row, 0)), None

    return scan(append, jnp.zeros((len(places),) * 2, noise.dtype), places)[0]


def _without(root: Array, is_dropped: Array, is_target: Array) -> tuple[Array, Array]:
    """Rotate a point out of the inverse factor, and give the cost of dropping each other one."""

    def rotate(carry: tuple, line: tuple[Array, ...]) -> tuple[tuple, Array]:
        (gathered, before, sums, shares), (row, weight, counts) = carry, line
        after = before + weight**2
        scale = lax.rsqrt(before) * lax.rsqrt(after)
        turned = before * scale * row - weight * scale * gathered
        new = jnp.where(before > 0, turned, jnp.where(after > 0, 0, row))
        grown = sums + new**2
        shares = jnp.where(counts & (sums > 0), shares * (sums / grown), shares)
        return (gathered + weight * row, after, grown, shares), new

    zeros = jnp.zeros_like(root[0])
    lines = root, root @ is_dropped.astype(root.dtype), is_target
    (*_, shares), root = scan(rotate, (zeros, zeros[0], zeros, zeros + 1), lines)
    return root, jnp.maximum(-vector_log(jnp.maximum(shares, 1e-37)) / 2, 0)
