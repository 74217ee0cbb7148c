"""Rank the candidates of every supernode in a block, best first."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import is_direct, jit_by_size
from jaxchol._src.backend.control_flow import only_if
from jaxchol._src.backend.fusing import map_rows
from jaxchol._src.backend.mapping import VECTOR, chunk_size, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, pad_rows, padded, round_up, unpadded
from jaxchol._src.inputs.checks import ArrayLike, is_traced
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import FAILED, Block, lone_block
from jaxchol._src.selection.candidates import Candidates
from jaxchol._src.selection.one_target import select_by_correlation, select_for_one
from jaxchol._src.selection.partial import select_partially
from jaxchol._src.selection.pruning import prune

_MOST_AT_ONCE = 2**17  # supernodes; XLA holds several copies of what it is given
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


def rank(field: Field, block: Block, rule: Rule, mesh: Mesh | None) -> Ranking:
    length = min(rule.length, block.rows.shape[1] - 1)
    prunes = rule.prune_to is not None and rule.prune_to < length
    rule = rule._replace(length=length, prune_to=rule.prune_to if prunes else None)
    field, count, fuse = field.padded(), len(block.rows), is_direct()
    if is_traced(field, block) or count <= _MOST_AT_ONCE:
        return unpadded(_rank(field, padded(block, fill=-1), rule, mesh, fuse), count)
    field, block = as_jax(field), jax.device_get(block)
    size = round_up(math.ceil(count / math.ceil(count / _MOST_AT_ONCE)), steps=64)
    parts = []
    for start in range(0, count, size):
        part = Block(*(pad_rows(a[start : start + size], size, -1) for a in block))
        parts.append(unpadded(_rank(field, part, rule, mesh, fuse), min(size, count - start)))
    return Ranking(*map(array_library(parts).concatenate, zip(*parts, strict=True)))


def keep_best(field: Field, block: Block, k: int, rule: Rule, mesh: Mesh | None) -> Block:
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


@jit_by_size("rule", "mesh", "fuse")
def _rank(field: Field, block: Block, rule: Rule, mesh: Mesh | None, fuse: bool) -> Ranking:
    size, m = block.rows.shape[1], block.members.shape[1]
    # XLA runs the remainder of a loop without vectors.
    extra = -(size - 1) % VECTOR if m == 1 else -size % VECTOR

    def rank_chunk(field: Field, chunk: Block) -> Ranking:
        rows = jnp.pad(chunk.rows, ((0, 0), (extra, 0)), constant_values=-1)
        chunk = Block(rows, jnp.where(chunk.members >= 0, chunk.members + extra, -1))
        rank_one = functools.partial(_rank_one, rule=rule)
        return only_if(chunk.members[0, -1] >= 0, lambda: map_rows(rank_one, field, chunk, fuse))

    chunk = chunk_size((size + extra) * rule.length, most=64)
    return map_columns(rank_chunk, lax.stop_gradient(field).lifted(), block, chunk, mesh)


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
    nonzeros = (picks[:, None] < members[None]).sum(axis=1, dtype=jnp.int16) * (picks >= 0)
    return Ranking(jnp.where(picks >= 0, rows[picks], -1), gains.astype(jnp.float32), nonzeros)
