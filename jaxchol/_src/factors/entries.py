"""Compute the entries of a factor, one dense problem a supernode."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, as_jax, padded
from jaxchol._src.factors.cholesky import columns_of_block
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.kernels.field import FAILED, Field
from jaxchol._src.patterns.pattern import Block


def columns_of(field: Field, blocks: tuple[Block, ...], order: Array, mesh: Devices) -> Triangle:
    """The factor's columns for the first `len(order)` rows of x, which `blocks` must cover."""
    parts = _columns(field.padded(), padded(blocks, fill=-1), mesh=mesh)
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


@compiled("mesh")
def _columns(field: Field, blocks: tuple[Block, ...], mesh: Devices) -> tuple[Array, Array, Array]:
    field = field.lifted()
    n, width = len(field.x), max(block.rows.shape[1] for block in blocks)
    diagonal = jnp.full(n, jnp.nan, field.x.dtype)
    rows, values = jnp.full((n, width), -1, jnp.int32), jnp.zeros((n, width), field.x.dtype)
    for block in blocks:
        size = block.rows.shape[1]
        scales, entries = columns_of_block(field, block, mesh)
        owners = jnp.take_along_axis(block.rows, block.members, axis=1)
        owners = jnp.where(block.members >= 0, owners, FAILED)
        before = jnp.arange(size, dtype=jnp.int32)[None, None] < block.members[..., None]
        others = jnp.where(before, block.rows[:, None], -1)
        diagonal = diagonal.at[owners].set(scales, mode="drop")
        rows = rows.at[owners, :size].set(others, mode="drop")
        values = values.at[owners, :size].set(jnp.where(before, entries, 0), mode="drop")
    last = max(width - 1, 1)  # the last place is always a member's own
    return diagonal, rows[:, :last].T, values[:, :last].T
