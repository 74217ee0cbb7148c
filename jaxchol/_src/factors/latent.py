"""The sparse precision of a field without noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import map_chunks
from jaxchol._src.backend.padding import array_library, inverse
from jaxchol._src.factors.cholesky import batch_size, factorize, packed
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, of_rows
from jaxchol._src.kernels.field import FAILED, Field
from jaxchol._src.kernels.roughened import Roughened
from jaxchol._src.patterns.pattern import Pattern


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
    table = jnp.column_stack([rows, jnp.arange(len(rows), dtype=jnp.int32)])
    field = field.lifted()
    size = batch_size(field, table.shape[1])
    return Precision(rows, *map_chunks(_regressions, field, table, size, mesh))


@jax.checkpoint
def _regressions(field: Field, table: Array) -> tuple[Array, Array]:
    """The last column of inv(K[s, s]) is (weights, 1) times the pivot."""
    rows = table.T
    matrices = packed.covariances(field.kernel, field.points_at(rows))
    cholesky = factorize(lax.stop_gradient(field), rows, lax.stop_gradient(matrices))
    is_present = (rows >= 0).astype(field.x.dtype)

    def times_covariance(v: Array) -> Array:
        v = v * is_present
        return is_present * (packed.times(matrices, v) + field.noise_at(rows) * v)

    def solve(_: object, b: Array) -> Array:
        return cholesky.solve(cholesky.solve(b[:, None]), transpose=True)[:, 0]

    # Derivatives then take one more solve, and never pass through the elimination.
    unit = jnp.zeros_like(is_present).at[-1].set(1)
    column = lax.custom_linear_solve(times_covariance, unit, solve, symmetric=True)
    pivots = jnp.where(rows[-1] >= 0, column[-1], 1)
    return (column[:-1] / pivots[None]).T, pivots
