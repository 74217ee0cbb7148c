"""Compute the entries of a factor, one dense problem a supernode.

With shared points, a column reads its rows of their features F once, and uses them in products of
matrices. The residual kernel alone would give the same entries several times more slowly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import if_any
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import VECTOR, map_chunks, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, padded, unpadded
from jaxchol._src.factors.cholesky import packed
from jaxchol._src.factors.cholesky.batched import Cholesky, batch_size
from jaxchol._src.factors.cholesky.columns import columns_of_chunk, factored, member_columns
from jaxchol._src.factors.cholesky.single import columns_of_one
from jaxchol._src.factors.features import combined, explained
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.field import FAILED, Field, take
from jaxchol._src.patterns.pattern import Block

_LEAST_SINGLE = 73  # entries of a supernode; with fewer, vectors across supernodes are faster


def columns_of(field: Field, blocks: tuple[Block, ...], order: Array, mesh: Devices) -> Triangle:
    """The factor's columns for the first `len(order)` rows of x, which `blocks` must cover."""
    parts = _columns(field.padded(), *padded((blocks, order), fill=-1), mesh=mesh)
    matrix = Triangle(order, *unpadded(parts, len(order)))
    if array_library(parts) is np and (failed := ~np.isfinite(matrix.diagonal)).any():
        field.refuse_exact_repeats()
        raise ValueError(
            f"The covariance of row {failed.argmax()} of x and its neighbours is not positive "
            f"definite in {field.x.dtype}: points are too close for so smooth a kernel, or the "
            "kernel is not valid. Raise noise (1e-6 of the variance often does), lower k, or "
            "compute in float64."
        )
    return as_jax(matrix)


@compiled("mesh")
def _columns(
    field: Field, blocks: tuple[Block, ...], order: Array, mesh: Devices
) -> tuple[Array, Array]:
    """The `table` and `entries` of a `Triangle`. A column that no block covers is NaN."""
    first, *others = blocks
    if others or first.members.shape[1] > 1 or first.rows.shape[1] == 1:
        return _assembled(field.lifted(), blocks, order, mesh)
    # Lone columns are put in order first, which spares copies of the entries and their cotangents.
    sources = places_in(first.rows[:, -1], len(field.x))[order]
    table = first.rows.at[sources].get(mode="fill", fill_value=FAILED)
    if isinstance(field.kernel, Residual):
        return table, lone_columns(field, field.x[:, :0], table, mesh=mesh)[0]
    members = jnp.where(order >= 0, table.shape[1] - 1, -1).astype(jnp.int32)[:, None]
    return table, _of_block(field.lifted(), Block(table, members), mesh)[1][:, 0]


def _assembled(
    field: Field, blocks: tuple[Block, ...], order: Array, mesh: Devices
) -> tuple[Array, Array]:
    places = places_in(order, len(field.x))
    shape = len(order), max(2, *(block.rows.shape[1] for block in blocks))
    table, entries = jnp.full(shape, -1, jnp.int32), jnp.zeros(shape, field.x.dtype)
    for block in blocks:
        diagonal, columns = _of_block(field, block, mesh)
        owners = jnp.take_along_axis(block.rows, block.members, axis=1)
        targets = places.at[owners].get(mode="fill", fill_value=FAILED)
        targets = jnp.where(block.members >= 0, targets, FAILED)
        last = block.rows.shape[1] - 1  # which is always a member's own place
        before = jnp.arange(last, dtype=jnp.int32)[None, None] < block.members[..., None]
        others = jnp.where(before, block.rows[:, None, :last], -1)
        table = table.at[targets, :last].set(others, mode="drop")
        table = table.at[targets, -1].set(owners, mode="drop")
        # Adding has a cheaper derivative than setting.
        others = jnp.where(before, columns[..., :last], 0)
        entries = entries.at[targets, :last].add(others, mode="drop")
        entries = entries.at[targets, -1].add(diagonal, mode="drop")
    return table, jnp.where(table[:, -1:] >= 0, entries, jnp.nan)


def _of_block(field: Field, block: Block, mesh: Devices) -> tuple[Array, Array]:
    """For each member, the diagonal entry (G, M) and the column (G, M, S).

    On its rows s, with itself last, a column is inv(K[s, s]) e / sqrt(e' inv(K[s, s]) e), as in the
    paper's "Review of KL-minimization". That is inv(C') e for the Cholesky factor C of K[s, s].
    """
    size, members = block.rows.shape[1], block.members.shape[1]

    def batched(field: Field, block: Block) -> tuple[Array, Array]:
        return map_chunks(columns_of_chunk, field, block, batch_size(field, size), mesh)

    if size * members < _LEAST_SINGLE:
        return batched(field, block)
    return map_columns(columns_of_one, field, block, VECTOR, mesh, by_chunks=batched)


def places_in(rows: Array, n: int) -> Array:
    """Where each of n rows stands in `rows`, or FAILED."""
    places = jnp.arange(len(rows), dtype=jnp.int32)
    absent = jnp.full(n, FAILED, jnp.int32)
    return absent.at[rows].set(places, mode="drop", wrap_negative_indices=False)


@compiled("mesh")
def lone_columns(field: Field, y: Array, rows: Array, mesh: Devices) -> tuple[Array, ...]:
    """The entries (G, S) of the columns on `rows`, their products with y and with F, and F."""
    size, (whole, features) = batch_size(field, rows.shape[1]), field.apart(mesh)
    columns = map_chunks(_of_chunk, (whole, features, y), rows, size, mesh)[:3]
    return *columns, y[:, :0] if features is None else features[: len(y)]


def with_factors(field: Field, features: Array, y: Array, rows: Array, mesh: Devices) -> tuple:
    """The same with padding, for a field `apart`; then the factors, laid out as their chunks."""

    def of_chunk(data: tuple, rows: Array) -> tuple:  # the branch keeps all rules, as below
        return if_any(rows[0, 0] >= -1, lambda: _of_chunk(data, rows))

    size = batch_size(field, rows.shape[1])
    return map_chunks(of_chunk, (field, features, y), rows, size, mesh, in_runs=True)


@jax.checkpoint
def _of_chunk(data: tuple[Field, Array | None, Array], rows: Array) -> tuple:
    (field, features, y), size = data, rows.shape[1]
    points = field.points_at(rows.T)
    points = if_any(rows[0, 0] >= -1, points.ravel).reshape(points.shape)
    matrices = packed.covariances(field.kernel, points)
    matrices -= 0 if features is None else explained(features, rows)
    members = jnp.where(rows.T[-1:] >= 0, size - 1, -1).astype(jnp.int32)
    chunk = factored(field, rows.T, members, matrices)
    # Outside a branch, reverse mode through the loop over chunks drops the columns' own rule for
    # derivatives, and a Hessian is wrong. Inside one, a gather's gradient would cost N a chunk.
    entries = if_any((members >= 0).any(), lambda: member_columns(chunk))[1][:, 0].T
    columns = entries[:, :0] if features is None else combined(features, rows, entries)
    factors = Cholesky(*(a.reshape(len(rows), -1) for a in chunk.cholesky))
    return entries, jnp.einsum("bs,bsr->br", entries, take(y, rows)), columns, factors
