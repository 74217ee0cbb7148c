"""Products with a kernel's matrix, which is never formed: exact, or to a tolerance."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import if_any, scan
from jaxchol._src.backend.derivatives import with_derivatives_of
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import map_chunks, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, in_batches, pad_rows, padded
from jaxchol._src.factors.hierarchy import PANELS, Hierarchy, hierarchy, panel_weights, walk
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, pairwise
from jaxchol._src.kernels.field import Field

_TILE_ROWS, _TILE_COLUMNS = 16, 512
_MOST_IN_LOOP = 4  # columns of v; for more, products of matrices are quicker
_LEAST_PANELS = 128  # with fewer, the exact product is as quick
_CHECKED_ROWS, _BATCH = 128, 8192


def kernel_matvec(
    kernel: Kernel,
    x: ArrayLike,
    v: ArrayLike,
    noise: ArrayLike = 0.0,
    *,
    tolerance: float | None = None,
    mesh: Mesh | None = None,
) -> Array:
    r"""The product `(kernel(x, x) + noise) @ v`, in $O(N)$ memory.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        v: Shape (N,) or (N, r).
        noise: The diagonal's variance, shape () or (N,).
        tolerance: The relative error allowed, as a root mean square over the rows. In up to four
            coordinates the time is then near $N \log N$, and without one it is $O(N^2)$. The error
            is checked on 128 exact rows, and if it is too large, the product is exact. So is any
            derivative.
        mesh: Devices to spread the rows over; by default all local ones.

    >>> jc.kernel_matvec(jc.Matern(), [0.0, 1e3], [1.0, 2.0], noise=0.5).tolist()
    [1.5, 3.0]
    """
    kernel, x, noise = Field.checked(kernel, x, noise)
    v, n = checks.per_row("v", v, len(x), x.dtype), len(x)
    columns = v.reshape(n, -1)
    sources = as_jax(Sources(kernel, padded(x), padded(columns, fill=0)))
    if tolerance is None:
        product = sources.at(x, mesh)
    else:
        tolerance = checks.positive("tolerance", checks.floats("tolerance", tolerance, x.dtype))
        sample = sources.at(x[sample_of(n)], mesh)
        errors = tolerance * array_library(sample).median(abs(sample), axis=0)
        product = checked_product(sources, tree_of(kernel, sources.x), errors, mesh)[:n]
    return as_jax((product + noise.reshape(-1, 1) * columns).reshape(v.shape))


class Sources(NamedTuple):
    """The function of targets (M, D) that gives kernel(targets, x) @ v."""

    kernel: Kernel
    x: ArrayLike  # (N, D)
    v: ArrayLike  # (N, R)
    boxes: tuple[Array, Array, Array] | None = None  # as `walk` takes them; None if it is exact

    def within(self, errors: ArrayLike, tree: Hierarchy | None) -> "Sources":
        """With sums that may be off by about `errors` (R,), on the tree of x if there is one."""
        if tree is None:
            return self
        kernel, v, errors = lax.stop_gradient((self.kernel, self.v, errors))
        weights = panel_weights(tree, v, errors + np.finfo(v.dtype).tiny ** 0.25)
        return self._replace(boxes=(tree.corners, tree.lifted(kernel), weights))

    def at(self, targets: ArrayLike, mesh: Devices) -> ArrayLike:
        """Shape (M, R). No target's sum depends on the others."""
        return self.with_work(targets, mesh)[0]

    def with_work(self, targets: ArrayLike, mesh: Devices) -> tuple[ArrayLike, ArrayLike]:
        """And for each target, how many values of the kernel it took."""
        size = _CHECKED_ROWS if len(targets) <= _BATCH // 4 else _BATCH
        return in_batches(functools.partial(_sums, mesh=mesh), self, targets, size)


def tree_of(kernel: Kernel, x: ArrayLike) -> Hierarchy | None:
    """None where the exact product is the quicker."""
    width = PANELS.get(x.shape[1])
    return hierarchy(kernel, x) if width and len(x) > _LEAST_PANELS * width else None


def sample_of(n: int) -> np.ndarray:
    return np.random.default_rng(0).integers(n, size=_CHECKED_ROWS, dtype=np.int32)


def checked_product(
    exact: Sources, tree: Hierarchy | None, errors: ArrayLike, mesh: Devices
) -> ArrayLike:
    """At the sources themselves, within `errors` (R,) on a sample of them, or else exact."""
    if tree is None:
        return exact.at(exact.x, mesh)
    xp, sample = array_library(exact, tree, errors), sample_of(len(exact.x))
    x, rows = xp.asarray(exact.x), xp.asarray(tree.rows).ravel()
    by_place = rows[xp.argsort(rows < 0, stable=True)[: len(x)]]  # near targets read the same boxes
    product = exact.within(errors, tree).at(x[by_place], mesh)[xp.argsort(by_place)]
    misses = lax.stop_gradient(product[sample] - exact.at(x[sample], mesh))
    is_rough = ~((misses**2).mean(axis=0) <= errors**2).all()
    if checks.is_traced(is_rough):
        return jnp.where(is_rough, if_any(is_rough, lambda: exact.at(x, mesh)), product)
    return exact.at(x, mesh) if is_rough else product


@compiled("mesh", work="chunks")
def _sums(sources: Sources, targets: Array, mesh: Devices) -> tuple[Array, Array]:
    def exact(sources: Sources, targets: Array) -> tuple[Array, Array]:
        return _exact(sources, targets, mesh), jnp.full(len(targets), len(sources.x), jnp.int32)

    def fast(sources: Sources, targets: Array) -> tuple[Array, Array]:
        assert sources.boxes is not None
        return walk(sources.kernel, sources.boxes, targets, mesh)

    return (with_derivatives_of(exact, fast) if sources.boxes else exact)(sources, targets)


def _exact(sources: Sources, targets: Array, mesh: Devices) -> Array:
    (kernel, x), (_, points) = map(sources.kernel._lifted, (sources.x, targets))
    width, zero = min(_TILE_COLUMNS, len(x)), jnp.zeros_like(sources.v[0])
    length = len(x) + -len(x) % width
    tiles = pad_rows(x, length), pad_rows(sources.v, length, 0)
    shared = kernel, tuple(a.reshape(-1, width, a.shape[1]).swapaxes(1, 2) for a in tiles)

    def of_target(shared: tuple, point: Array) -> Array:
        def add(total: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
            return total + tile[1] @ pairwise(shared[0], tile[0], point[:, None]), None

        return scan(add, jnp.zeros(zero.shape, zero.dtype), shared[1])[0]

    def by_chunks(shared: tuple, points: Array) -> Array:
        on_chunk = jax.checkpoint(jax.vmap(of_target, (None, 0)))
        return map_chunks(on_chunk, shared, points, _TILE_ROWS, mesh)

    if len(zero) > _MOST_IN_LOOP:
        return by_chunks(shared, points)
    return map_columns(of_target, shared, points, _TILE_ROWS, mesh, by_chunks)
