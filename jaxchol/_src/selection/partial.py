"""Greedy selection for a supernode, where a candidate conditions only some of the targets.

Targets and picks stand in one sequence, each conditioned on those before it. A pick is inserted
into that sequence's Cholesky factor, and the columns behind it get a rank-one downdate. The loops
run over the columns that exist, so padding costs little. This is the paper's "Partial selection".
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import (
    cond,
    entry,
    get_at,
    only_if,
    put_at,
    repeat,
    while_loop,
)
from jaxchol._src.backend.elementary import vector_log
from jaxchol._src.backend.fusing import one_at_a_time
from jaxchol._src.selection.candidates import Candidates, Selection, best_of, negligible


class _Points(NamedTuple):
    pool: Candidates
    priors: Array  # (C,) variances
    ranks: Array  # (C,)


class _Sequence(NamedTuple):
    factor: Array  # (M + k, C): a Cholesky column for each target, then for each pick
    variances: Array  # (M, C): each point's variance, given what stands before each target
    slots: Array  # (M + k,): the rows of `factor`, in the order of the sequence
    ranks: Array  # (M + k,): theirs, which rise, and C beyond the end
    length: Array


def select_partially(
    pool: Candidates, ranks: Array, targets: Array, quota: int, k: int, per_nonzero: bool
) -> Selection:
    """Pick k points of the pool for its `targets` (M,), which are in rank order after any -1.

    A point conditions the targets of higher rank, and adds a nonzero for each. Selection stops
    once it has added `quota` of them a target. This takes O(C (k + M)^2).
    """
    select = functools.partial(_select, quota=quota, k=k, per_nonzero=per_nonzero)
    return pool.vetted(one_at_a_time(select)(_Points(pool, pool.variances(), ranks), targets))


def _select(points: _Points, targets: Array, quota: int, k: int, per_nonzero: bool) -> Selection:
    m, places = len(targets), jnp.arange(len(points.ranks), dtype=jnp.int32)
    first, tiny = (targets < 0).sum(dtype=jnp.int32), negligible(points.priors)
    target_ranks = jnp.where(targets >= 0, points.ranks[targets], -1)
    nonzeros = (points.ranks[None] < target_ranks[:, None]).sum(axis=0, dtype=jnp.int32)
    weights = 1 / jnp.maximum(nonzeros, 1).astype(points.priors.dtype) if per_nonzero else 1

    def choose(now: _Sequence, free: Array) -> Selection:
        def shrink(slot: Array, kept: Array) -> Array:
            # A point that some target's predecessors already explain would make its block singular.
            variances = get_at(now.variances, slot)
            variances = jnp.where(variances > tiny * points.priors, variances, jnp.nan)
            share = jnp.maximum(1 - get_at(now.factor, slot) ** 2 / variances, tiny)
            return jnp.where(points.ranks < get_at(target_ranks, slot), kept * share, kept)

        kept = repeat(first, m, shrink, jnp.ones_like(points.priors))
        gains = jnp.where(free & (kept < 1), -vector_log(jnp.maximum(kept, 1e-37)) / 2, 0)
        pick = best_of(gains * weights)
        return Selection(pick, get_at(gains, pick))

    def goes_on(carry: tuple) -> Array:
        step, added, _, _, best, _ = carry
        return (step < k) & (added < quota * (m - first)) & (best.gains > 0)

    def take_best(carry: tuple) -> tuple:
        step, added, now, free, (pick, gain), (picks, gains) = carry
        now, free = _with_pick(points, now, m + step, pick), free & (places != pick)
        found = Selection(put_at(picks, step, pick), put_at(gains, step, gain))
        return step + 1, added + get_at(nonzeros, pick), now, free, choose(now, free), found

    now, zero = _of_targets(points, targets, first, k), jnp.int32(0)
    free = points.pool.allowed & ~(places[None] == targets[:, None]).any(axis=0)
    none = Selection(jnp.full(k, -1, jnp.int32), jnp.zeros(k, points.priors.dtype))
    return while_loop(goes_on, take_best, (zero, zero, now, free, choose(now, free), none))[-1]


def _of_targets(points: _Points, targets: Array, first: Array, k: int) -> _Sequence:
    """The sequence of `targets[first:]`, with room for k picks."""

    def append(slot: Array, carry: tuple[_Sequence, Array]) -> tuple[_Sequence, Array]:
        now, left = carry
        now, _ = _placed(points, now, now.length, slot, get_at(targets, slot))
        now = now._replace(variances=put_at(now.variances, slot, left))
        return now, left - get_at(now.factor, slot) ** 2

    m, count, dtype = len(targets), len(points.ranks), points.priors.dtype
    empty = _Sequence(
        factor=jnp.zeros((m + k, count), dtype),
        variances=jnp.zeros((m, count), dtype),
        slots=jnp.zeros(m + k, jnp.int32),
        ranks=jnp.full(m + k, count, jnp.int32),
        length=jnp.int32(0),
    )
    return repeat(first, m, append, (empty, points.priors))[0]


def _placed(
    points: _Points, now: _Sequence, place: Array, slot: Array, point: Array
) -> tuple[_Sequence, Array]:
    """The sequence with `point` at `place`, and its covariances given all that stands before."""
    pool, steps = points.pool, jnp.arange(len(now.slots), dtype=jnp.int32)

    def condition(i: Array, column: Array) -> Array:
        earlier = get_at(now.slots, i)
        return column - entry(now.factor, earlier, point) * get_at(now.factor, earlier)

    def inserted(values: Array, value: Array) -> Array:
        moved = jnp.where(steps == place, value, jnp.concatenate([values[:1], values[:-1]]))
        return jnp.where(steps < place, values, moved)

    is_own = jnp.arange(len(pool.noise), dtype=jnp.int32) == point
    location = only_if(point >= 0, lambda: get_at(pool.points, point, axis=1))
    prior = pool.covariances(location) + jnp.where(is_own, pool.noise, 0)
    column = repeat(0, place, condition, prior)
    variance, floor = get_at(column, point), negligible(column) * get_at(points.priors, point)
    scale = lax.rsqrt(jnp.where(variance > floor, variance, jnp.inf))
    return now._replace(
        factor=put_at(now.factor, slot, column * scale),
        slots=inserted(now.slots, slot),
        ranks=inserted(now.ranks, get_at(points.ranks, point)),
        length=now.length + 1,
    ), column


def _with_pick(points: _Points, now: _Sequence, slot: Array, pick: Array) -> _Sequence:
    place = (now.ranks < get_at(points.ranks, pick)).sum(dtype=jnp.int32)
    now, column = _placed(points, now, place, slot, pick)
    tiny = negligible(column)
    floor = tiny * get_at(points.priors, pick)

    def ahead(factor: Array, i: Array) -> tuple[Array, Array, Array]:
        # Sliced a step early: XLA would copy the whole factor in a step that read, then wrote it.
        later = get_at(now.slots, i)
        return later, get_at(factor, later), entry(factor, later, pick)

    def downdate(i: Array, carry: tuple) -> tuple:
        """`given` and `before` are the pick's covariances and variance, given the first i."""
        factor, variances, given, before, (later, row, weight) = carry
        variances = cond(
            later < len(variances),
            lambda: put_at(variances, later, get_at(variances, later) - given**2 * (1 / before)),
            lambda: variances,
        )
        after = jnp.maximum(before - weight**2, tiny * before)
        factor = put_at(factor, later, (row - weight / before * given) * jnp.sqrt(before / after))
        given, after = given - weight * row, jnp.maximum(after, floor)
        return factor, variances, given, after, ahead(factor, i + 1)

    variance = jnp.maximum(get_at(column, pick), floor)
    start = now.factor, now.variances, column, variance, ahead(now.factor, place + 1)
    factor, variances, *_ = repeat(place + 1, now.length, downdate, start)
    return now._replace(factor=factor, variances=variances)
