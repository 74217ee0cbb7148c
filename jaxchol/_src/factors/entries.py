"""Compute the entries of a factor, one dense problem a supernode."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import is_direct, jit_by_size
from jaxchol._src.backend.control_flow import entry, get_at, only_if, put_at, repeat
from jaxchol._src.backend.fusing import is_plain, map_rows
from jaxchol._src.backend.mapping import VECTOR, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, padded
from jaxchol._src.factors.cholesky import batch_size, factorize, least_pivots, pick_members
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import FAILED, Block

_LEAST_ALONE = 73  # entries of a supernode; with fewer, vectors across supernodes are faster


def columns_of(
    field: Field, blocks: tuple[Block, ...], order: Array, mesh: Mesh | None
) -> Triangle:
    """The factor's columns for the first `len(order)` rows of x, which `blocks` must cover."""
    parts = _columns(field.padded(), padded(blocks, fill=-1), mesh, is_direct())
    library = array_library(parts)
    matrix = Triangle(order, *(library.asarray(part)[..., : len(order)] for part in parts))
    if library is np and (failed := ~np.isfinite(matrix.diagonal)).any():
        field.refuse_exact_repeats()
        raise ValueError(
            f"The covariance of row {failed.argmax()} of x and its neighbours is not positive "
            f"definite in {field.x.dtype}: points are too close for so smooth a kernel, or the "
            "kernel is not valid. Raise noise (1e-6 of the variance often does), lower k, or "
            "compute in float64."
        )
    return as_jax(matrix)


@jit_by_size("mesh", "direct")
def _columns(
    field: Field, blocks: tuple[Block, ...], mesh: Mesh | None, direct: bool
) -> tuple[Array, Array, Array]:
    field = field.lifted()
    n, width = len(field.x), max(block.rows.shape[1] for block in blocks)
    diagonal = jnp.full(n, jnp.nan, field.x.dtype)
    rows, values = jnp.full((n, width), -1, jnp.int32), jnp.zeros((n, width), field.x.dtype)
    for block in blocks:
        size = block.rows.shape[1]
        scales, entries = _solve_block(field, block, mesh, direct)
        owners = jnp.take_along_axis(block.rows, block.members, axis=1)
        owners = jnp.where(block.members >= 0, owners, FAILED)
        before = jnp.arange(size)[None, None] < block.members[..., None]
        others = jnp.where(before, block.rows[:, None], -1)
        diagonal = diagonal.at[owners].set(scales, mode="drop")
        rows = rows.at[owners, :size].set(others, mode="drop")
        values = values.at[owners, :size].set(jnp.where(before, entries, 0), mode="drop")
    last = max(width - 1, 1)  # the last place is always a member's own
    return diagonal, rows[:, :last].T, values[:, :last].T


def _solve_block(
    field: Field, block: Block, mesh: Mesh | None, direct: bool
) -> tuple[Array, Array]:
    """For each member, the diagonal entry (G, M) and the column (G, M, S)."""
    size, members = block.rows.shape[1], block.members.shape[1]
    if direct and size * members >= _LEAST_ALONE and is_plain(_solve_alone, field, block):
        solve = functools.partial(map_rows, _solve_alone, fuse=True)
        return map_columns(solve, field, block, VECTOR, mesh)
    return map_columns(_solve_chunk, field, block, batch_size(size), mesh)


@jax.checkpoint
def _solve_chunk(field: Field, chunk: Block) -> tuple[Array, Array]:
    rows, members = chunk.rows.T, chunk.members.T
    cholesky = factorize(field, rows)
    units = (jnp.arange(len(rows))[:, None, None] == members[None]).astype(field.x.dtype)
    return pick_members(cholesky.scale, members).T, cholesky.solve(units, transpose=True).T


def _solve_alone(field: Field, supernode: Block) -> tuple[Array, Array]:
    """`_solve_chunk` for one supernode: vectors run along its rows, and loops skip its padding."""
    extra = -len(supernode.rows) % VECTOR
    rows, members = jnp.pad(supernode.rows, (extra, 0), constant_values=-1), supernode.members
    points, noise = field.points_at(rows), field.noise_at(rows)
    size, places = len(rows), jnp.arange(len(rows), dtype=jnp.int32)
    first = jnp.where(rows >= 0, places, size).min()
    floors = least_pivots(pairwise(field.kernel, points, points) + noise)

    def eliminate(j: Array, factor: tuple[Array, Array]) -> tuple[Array, Array]:
        below, scales = factor
        point = only_if(j >= 0, lambda: get_at(points, j, axis=1))
        column = pairwise(field.kernel, points, point[:, None]) + noise * (places == j)
        column = repeat(first, j, lambda i, c: c - entry(below, i, j) * get_at(below, i), column)
        variance = jnp.where(get_at(column, j) > get_at(floors, j), get_at(column, j), jnp.nan)
        scale = jnp.where(get_at(rows, j) >= 0, lax.rsqrt(variance), 0)
        return put_at(below, j, jnp.where(places > j, column * scale, 0)), put_at(scales, j, scale)

    below, scales = repeat(
        first, size, eliminate, (jnp.zeros((size, size), noise.dtype), jnp.zeros_like(noise))
    )
    left = below.T

    def solve(i: Array, entries: Array) -> Array:
        member = get_at(members, i) + extra

        def substitute(step: Array, rest: Array) -> Array:
            j = member - step
            solved = only_if(j >= 0, lambda: get_at(rest, j) * get_at(scales, j))
            return rest - solved * get_at(left, j)

        rest = repeat(0, member - first, substitute, (places == member).astype(noise.dtype))
        return put_at(entries, i, rest * scales)

    entries = jnp.zeros((len(members), size), noise.dtype)
    entries = repeat((members < 0).sum(), len(members), solve, entries)
    return scales[members + extra], entries[:, extra:]
