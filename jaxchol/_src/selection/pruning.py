"""Backward elimination: drop the picks that later ones have made redundant."""

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import put_at, scan
from jaxchol._src.selection.candidates import Selection
from jaxchol._src.selection.gains import best_of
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
