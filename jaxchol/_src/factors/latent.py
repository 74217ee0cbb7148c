"""The sparse precision of a field without noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, inverse
from jaxchol._src.factors.cholesky import columns_of_block
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, of_rows
from jaxchol._src.kernels.derived.roughened import Roughened
from jaxchol._src.kernels.field import FAILED, Field
from jaxchol._src.patterns.pattern import Block, Pattern


def latent_field(kernel: Kernel, x: ArrayLike, variance: ArrayLike, is_exact: bool) -> Field:
    """With the least noise that keeps repeated sites apart, given the `typical_variance`."""
    nugget = float(np.finfo(x.dtype).eps) ** 0.75 * array_library(variance).asarray(variance)
    return Field(kernel if is_exact else Roughened(kernel), x, of_rows(nugget, x))


def ranked_rows(pattern: Pattern) -> ArrayLike:
    """The `rows` of a `Precision`. A supernode's members become lone columns."""
    xp, n = array_library(pattern), len(pattern.order)
    ranks = inverse(xp.asarray(pattern.order)[::-1])
    width = max(block.rows.shape[1] for block in pattern._blocks)
    tables, owners = [], []
    for rows, members in jax.tree.map(xp.asarray, pattern._whole_blocks()):
        rows = xp.where((rows < 0) | (rows == FAILED), rows, ranks[rows % n])
        before = np.arange(rows.shape[1], dtype=np.int32)[None, None] < members[..., None]
        table = xp.where(before, rows[:, None], -1).reshape(members.size, -1)
        tables.append(xp.pad(table, ((0, 0), (width + 1 - rows.shape[1], 0)), constant_values=-1))
        owners.append(xp.where(members >= 0, xp.take_along_axis(rows, members, 1), n).ravel())
    table = xp.vstack(tables)[xp.argsort(xp.concatenate(owners))[:n]]
    return xp.sort(table, axis=1)[:, -max(width - 1, 1) :]


def precision_of(field: Field, rows: Array, mesh: Devices) -> Precision:
    """For points that stand in the order of their ranks. A singular column gives NaN."""
    n, k = rows.shape
    table = jnp.column_stack([rows, jnp.arange(n, dtype=jnp.int32)])
    block = Block(table, jnp.full((n, 1), k, jnp.int32))
    diagonal, columns = columns_of_block(field.lifted(), block, mesh)
    return Precision(rows, columns[:, 0, :-1] / diagonal, diagonal[:, 0] ** 2)
