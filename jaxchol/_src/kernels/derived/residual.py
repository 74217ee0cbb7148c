"""What a kernel leaves once its values at some shared points are known.

With z those points and W W' = inv(K[z, z] + a nugget), the features are F = K[x, z] W. The field is
F w, for standard normal weights w, plus an independent residual with covariance K - F F'.

That holds exactly for any nugget. A tiny one keeps both parts well defined where the data have no
noise, and where the kernel has changed since the points were picked.
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.dense import inverse_root
from jaxchol._src.backend.devices import Devices, Spread
from jaxchol._src.backend.mapping import chunk_size, map_chunks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Derived, Kernel, covariance_matrix
from jaxchol._src.kernels.pairs import of_pairs

WRITTEN_TERMS = 8  # of a product of features, whose number is a multiple of this
_HERE = Spread(None)
_ROUNDING_ERRORS = 256  # of the variance, which the difference K - F F' may be off by


def pivot_nugget(dtype: np.dtype) -> float:
    """As a share of the variance: 4e-11 in float64, and always well above `rounding_floor`."""
    return max(float(np.finfo(dtype).eps) ** (2 / 3), 16 * rounding_floor(dtype))


def rounding_floor(dtype: np.dtype) -> float:
    """The share of the variance below which a residual covariance means nothing."""
    return _ROUNDING_ERRORS * float(np.finfo(dtype).eps)


class Residual(Derived):
    """A checked kernel less F F'. Its lifted points end with their m features."""

    points: Array  # (m, D): z
    root: ArrayLike  # (m, m): W, with zeros for padding

    def features(self, x: ArrayLike, mesh: Devices = _HERE) -> Array:
        """F, shape (N, m), and then some rows of padding."""
        return _features(self, x, mesh=mesh)

    def _checked(self, x: ArrayLike) -> Self:
        return self._replace(kernel=self.kernel._checked(x))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        kernel, lifted = self.kernel._lifted(x)
        return _Lifted(kernel, lifted.shape[1]), jnp.hstack([lifted, self.features(x)[: len(x)]])


@compiled()
def root_at(kernel: Kernel, points: Array, is_used: Array, nugget: Array) -> Array:
    """The `root` of a `Residual`."""
    matrix, unit = covariance_matrix(kernel, points, points), jnp.eye(len(points), dtype=bool)
    matrix = jnp.where(unit, matrix * (1 + nugget), matrix)
    matrix = jnp.where(is_used[:, None] & is_used[None], matrix, unit.astype(matrix.dtype))
    return jnp.where(is_used[None], inverse_root(matrix), 0)


@compiled("mesh")
def _features(residual: Residual, x: Array, mesh: Devices) -> Array:
    @jax.checkpoint  # or a gradient would keep each coordinate's lags
    def of_chunk(shared: tuple[Kernel, Array, Array], rows: Array) -> Array:
        kernel, points, root = shared
        ends = points[rows.reshape(2, -1, 1)], points[None, None, len(x) :]
        a, b = jnp.broadcast_arrays(*(jnp.moveaxis(end, -1, 0) for end in ends))
        return of_pairs(kernel, a, b).reshape(len(rows), -1) @ root

    lifted = residual.kernel._lifted(jnp.concatenate([x, residual.points]))
    rows = jnp.arange(len(x) + len(x) % 2, dtype=jnp.int32)
    size = chunk_size(2 * len(residual.root), most=256)
    return map_chunks(of_chunk, (*lifted, residual.root), rows, size, mesh, in_runs=True)


class _Lifted(Kernel):
    kernel: Kernel
    split: int  # where the features start

    _static = ("split",)

    def evaluate(self, a: Array, b: Array) -> Array:
        split = self.split
        return self.kernel.evaluate(a[:split], b[:split]) - _dot(a[split:], b[split:])


def _dot(a: Array, b: Array) -> Array:
    """`a @ b`, in a form that one kernel can hold, and that keeps its vectors across pairs."""
    terms = map(jnp.multiply, jnp.split(a, WRITTEN_TERMS), jnp.split(b, WRITTEN_TERMS))
    return jnp.ones(len(a) // WRITTEN_TERMS, a.dtype) @ functools.reduce(jnp.add, terms)
