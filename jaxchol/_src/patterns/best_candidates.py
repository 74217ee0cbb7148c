"""Rank the candidates of every supernode in a block, best first."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import only_if
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import VECTOR, chunk_size, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, batch_size, in_batches
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import FAILED, Field
from jaxchol._src.patterns.pattern import Block, lone_block
from jaxchol._src.selection.candidates import Candidates
from jaxchol._src.selection.one_target import select_by_correlation, select_for_one
from jaxchol._src.selection.partial import select_partially
from jaxchol._src.selection.pruning import prune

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


def rank(field: Field, block: Block, rule: Rule, mesh: Devices) -> Ranking:
    run = functools.partial(_rank, rule=_within(rule, block), mesh=mesh)
    return in_batches(run, field.padded(), block)


def prepare_to_keep(field: Field, block: Block, rule: Rule, mesh: Devices) -> None:
    """Start compiling the ranking of such a block."""
    if block.rows.shape[1] > 1:
        size = batch_size(len(block.rows))
        batch = Block(*(np.zeros((size, a.shape[1]), np.int32) for a in block))
        _rank.prepare(as_jax(field.padded()), batch, rule=_within(rule, block), mesh=mesh)


def _within(rule: Rule, block: Block) -> Rule:
    length = min(rule.length, block.rows.shape[1] - 1)
    prunes = rule.prune_to is not None and rule.prune_to < length
    return rule._replace(length=length, prune_to=rule.prune_to if prunes else None)


def keep_best(field: Field, block: Block, k: int, rule: Rule, mesh: Devices) -> Block:
    """Lone columns cut down to their k best candidates. The shape is known, so this traces."""
    k = min(k, block.rows.shape[1] - 1)
    if k == 0:
        return lone_block(block.rows[:, -1:])
    ranking = rank(field, block, rule, mesh)
    library = array_library(ranking, block)
    rows = library.where(library.isnan(ranking.gains[:, :k]), FAILED, ranking.rows[:, :k])
    return lone_block(library.hstack([rows, library.asarray(block.rows)[:, -1:]]))


def fixed_rule(k: int, pruning: bool, correlation: bool) -> Rule:
    if not pruning:
        return Rule(k, correlation)
    return Rule(k + max(math.ceil(_OVERSHOOT * k), _LEAST_OVERSHOOT), prune_to=k)


@compiled("rule", "mesh")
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
        picks, gains = select_partially(pool, ranks, members, quota, rule.length, per_nonzero=True)
    else:
        pool = Candidates(field.kernel, points[:, :-1], noise[:-1], rows[:-1] >= 0)
        problem = pool, points[:, -1], noise[-1], rule.length
        if rule.correlation:
            picks, gains = select_by_correlation(*problem)
        else:
            picked = select_for_one(*problem, keep_positive=True)
            picks, gains = (
                picked.selection if rule.prune_to is None else prune(picked, rule.prune_to)
            )
    nonzeros = ((picks >= 0)[:, None] & (picks[:, None] < members[None])).sum(1, jnp.int16)
    return Ranking(jnp.where(picks >= 0, rows[picks], -1), gains.astype(jnp.float32), nonzeros)
