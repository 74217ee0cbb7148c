"""Rank the candidates of every supernode in a block, best first."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchol._src.backend.compiling import compiled, is_outermost
from jaxchol._src.backend.control_flow import only_if
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import VECTOR, chunk_size, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, in_batches
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import FAILED, Field
from jaxchol._src.patterns.pattern import Block, lone_block
from jaxchol._src.patterns.pool import Pool
from jaxchol._src.selection.candidates import Candidates
from jaxchol._src.selection.one_target import select_by_correlation, select_for_one
from jaxchol._src.selection.partial import select_partially
from jaxchol._src.selection.pruning import prune, prune_partially

_OVERSHOOT, _LEAST_OVERSHOOT = 0.25, 5  # further picks to prune: for each one kept, and in all


class Ranking(NamedTuple):
    """Shapes (G, length). Each prefix of a row is a good conditioning set of its size."""

    rows: ArrayLike  # padded with -1
    gains: ArrayLike
    nonzeros: ArrayLike  # that each pick adds


class Rule(NamedTuple):
    length: int  # how many to rank
    correlation: bool = False
    prune_to: int | None = None
    quota: int | None = None  # nonzeros a column, after which a supernode ranks no more


def rank(
    field: Field, block: Block, rule: Rule, mesh: Devices, batch: int | None = None
) -> Ranking:
    run = functools.partial(_rank, rule=_within(rule, block.rows.shape[1] - 1), mesh=mesh)
    return in_batches(run, field.padded(), block, batch)


def prepare_selection(pool: Pool, field: Field, k: int, pruning: bool) -> None:
    """Start compiling it, while the pool is ordered and searched."""
    if k and pool.width and is_outermost():
        block = lone_block(np.zeros((pool.batch, pool.width + 1), np.int32))
        rule = _within(fixed_rule(k, pruning, False), pool.width)
        _rank.prepare(as_jax(field.padded()), block, rule=rule, mesh=pool.mesh)


def _within(rule: Rule, width: int) -> Rule:
    length = min(rule.length, width)
    prunes = rule.prune_to is not None and rule.prune_to < length
    return rule._replace(length=length, prune_to=rule.prune_to if prunes else None)


def keep_best(
    field: Field, block: Block, k: int, rule: Rule, mesh: Devices, batch: int | None = None
) -> Block:
    """Lone columns cut down to their k best candidates. The shape is known, so this traces."""
    k = min(k, block.rows.shape[1] - 1)
    if k == 0:
        return Block(block.rows[:, -1:], array_library(block).minimum(block.members, 0))
    ranking = rank(field, block, rule, mesh, batch)
    library = array_library(ranking, block)
    rows = library.where(library.isnan(ranking.gains[:, :k]), FAILED, ranking.rows[:, :k])
    own, members = library.asarray(block.rows)[:, -1:], library.minimum(block.members, k)
    return Block(library.hstack([rows, own]), members)


def fixed_rule(k: int, pruning: bool, correlation: bool) -> Rule:
    if not pruning:
        return Rule(k, correlation)
    return Rule(k + max(math.ceil(_OVERSHOOT * k), _LEAST_OVERSHOOT), prune_to=k)


@compiled("rule", "mesh", work="one loop")
def _rank(field: Field, block: Block, rule: Rule, mesh: Devices) -> Ranking:
    size, m = block.rows.shape[1], block.members.shape[1]
    # XLA runs the remainder of a loop without vectors.
    extra = -(size - 1) % VECTOR if m == 1 else -size % VECTOR

    def rank_one(field: Field, supernode: Block) -> Ranking:
        rows = jnp.pad(supernode.rows, (extra, 0), constant_values=-1)
        members = jnp.where(supernode.members >= 0, supernode.members + extra, -1)
        return only_if(members[-1] >= 0, lambda: _rank_one(field, Block(rows, members), rule))

    chunk = chunk_size((size + extra) * rule.length, most=64)
    return map_columns(rank_one, lax.stop_gradient(field).lifted(), block, chunk, mesh)


def _rank_one(field: Field, supernode: Block, rule: Rule) -> Ranking:
    rows, members = supernode
    points, noise = field.points_at(rows), field.noise_at(rows)
    if len(members) > 1:
        pool = Candidates(field.kernel, points, noise, rows >= 0)
        ranks, quota = jnp.arange(len(rows), dtype=jnp.int32), rule.quota or rule.length
        found = select_partially(pool, ranks, members, quota, rule.length, per_nonzero=True)
        picks, gains = found if rule.prune_to is None else prune_partially(pool, members, found)
    else:
        pool = Candidates(field.kernel, points[:, :-1], noise[:-1], rows[:-1] >= 0)
        problem = pool, points[:, -1], noise[-1], rule.length
        if rule.correlation:
            picks, gains = select_by_correlation(*problem)
        else:
            picked = select_for_one(*problem, keep_positive=True)
            keep = rule.prune_to
            picks, gains = picked.selection if keep is None else prune(picked, keep)
    nonzeros = ((picks >= 0)[:, None] & (picks[:, None] < members[None])).sum(1, jnp.int16)
    return Ranking(jnp.where(picks >= 0, rows[picks], -1), gains.astype(jnp.float32), nonzeros)
