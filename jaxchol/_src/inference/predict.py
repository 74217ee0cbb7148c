"""Prediction one target at a time: select among nearby points, then condition on them."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.spatial import KDTree

from jaxchol._src.backend.compiling import is_direct, jit_by_size
from jaxchol._src.backend.fusing import map_rows
from jaxchol._src.backend.host import on_host
from jaxchol._src.backend.mapping import VECTOR, chunk_size, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, pad_rows, padded, unpadded
from jaxchol._src.geometry import neighbours
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import Field, geometry, take
from jaxchol._src.patterns.pattern import FAILED
from jaxchol._src.patterns.thin import candidate_count
from jaxchol._src.selection.candidates import Candidates
from jaxchol._src.selection.one_target import Conditioned, select_for_one

_FEW_TARGETS, _MANY_TARGETS = 128, 4096  # the only two batch sizes that are ever compiled
_MOST_TREE_DIMENSIONS = 20


class Prediction(NamedTuple):
    """The Gaussian prediction at each of M targets.

    Attributes:
        mean: Shape (M,), or (M, r) for replicates.
        variance: Shape (M,), of the noise-free field.
    """

    mean: Any
    variance: Any

    def interval(self, level: float = 0.95, noise: ArrayLike = 0.0) -> tuple[Any, Any]:
        """The bounds `mean -+ z sqrt(variance + noise)` that hold probability `level`.

        Without `noise` this covers the field. With its variance, () or (M,), it covers a new
        observation.

        >>> lower, upper = jc.Prediction(np.zeros(1), np.ones(1)).interval(noise=3.0)
        >>> round(upper.item(), 2)
        3.92
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {level}. Try 0.95.")
        with jax.enable_x64(True):
            noise = checks.noise(noise, self.variance)
        library = array_library(self, noise)
        spread = (
            NormalDist().inv_cdf((1 + level) / 2) * (self.variance + library.asarray(noise)) ** 0.5
        )
        spread = spread if self.mean.ndim == 1 else spread[:, None]
        return self.mean - spread, self.mean + spread


def predict(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    x_new: ArrayLike,
    k: int = 40,
    noise: ArrayLike = 0.0,
    *,
    candidates: int | None = None,
    mesh: Mesh | None = None,
) -> Prediction:
    """Predict a zero-mean field at each target from k points s selected for it.

    The mean is K[t, s] inv(K[s, s] + noise) y[s], and the variance is K[t, t] less the same with
    K[s, t] for y[s]. Targets go in batches, so memory is bounded. For their joint distribution,
    see `posterior`.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,) or (N, r).
        x_new: Targets, shape (M, D) or (M,).
        k: Conditioning points for each target.
        noise: The variance of the noise in `y`, shape () or (N,).
        candidates: How many nearest points to choose among; by default 3 k.
        mesh: Devices to spread the targets over; by default all local ones.

    >>> x = np.linspace(0, 6, 200)
    >>> prediction = jc.predict(jc.Matern(nu=2.5), x, np.sin(x), [np.pi / 2], k=10)
    >>> round(prediction.mean.item(), 3)
    1.0
    """
    field = Field.checked(kernel, x, noise)
    y = checks.per_row("y", y, len(field.x), field.x.dtype)
    values = array_library(y).asarray(y).reshape(len(y), -1)
    mean, variance = for_each_target(_krige, field, values, x_new, k, candidates, mesh)
    if not checks.is_traced(variance) and np.isnan(variance).any():
        row = np.isnan(variance).argmax()
        raise ValueError(f"kernel gives NaN near row {row} of x_new. Check kernel(x_new, x).")
    return as_jax(Prediction(mean.reshape(len(mean), *y.shape[1:]), variance))


def _krige(picked: Conditioned, values: Array) -> tuple[Array, Array]:
    mean = picked.loadings @ picked.whiten(values) + 0 * picked.variance  # NaN in both or neither
    return mean, jnp.maximum(picked.variance, 0)


def for_each_target(
    use: Callable[[Conditioned, Array], Any],
    field: Field,
    values: ArrayLike,
    x_new: ArrayLike,
    k: int,
    candidates: int | None,
    mesh: Mesh | None,
) -> Any:
    """Select for each target, and stack the results of `use(selection, values at its picks)`."""
    targets = checks.points("x_new", x_new, like=field.x)
    checked(field.kernel, targets)
    field.refuse_exact_repeats()
    k = checks.count("k", k, least=1)
    width = min(candidate_count(candidates, k), len(field.x))
    run = functools.partial(_select_and_use, use=use, k=min(k, width), mesh=mesh, fuse=is_direct())
    sites, places = geometry(field.kernel, field.x), geometry(field.kernel, targets)
    if checks.is_traced(field, values, targets):
        find = functools.partial(_nearest_in_batches, width=width)
        near: Any = on_host(find, (len(targets), width), sites, places, vmap_method="expand_dims")
        return run(field, values, targets, near)

    search, data = _searcher(np.asarray(sites), width), as_jax((field.padded(), padded(values)))
    size = _FEW_TARGETS if len(targets) <= _MANY_TARGETS // 2 else _MANY_TARGETS
    results = []
    for start in range(0, len(targets), size):
        batch, near = (np.asarray(a)[start : start + size] for a in (targets, places))
        result = run(*data, pad_rows(batch, size), pad_rows(search(near), size))
        results.append(unpadded(result, len(batch)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _searcher(sites: np.ndarray, width: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function from targets to the rows of their `width` nearest sites."""
    if sites.shape[1] > _MOST_TREE_DIMENSIONS:
        return functools.partial(neighbours.nearest_by_products, sites, k=width)
    return functools.partial(neighbours.nearest, KDTree(sites, balanced_tree=False), k=width)


def _nearest_in_batches(sites: ArrayLike, places: ArrayLike, width: int) -> np.ndarray:
    """The callback: `vmap` adds leading axes, of length 1 where an argument is shared."""
    sites, places = np.asarray(sites), np.asarray(places)
    if sites.size > np.prod(sites.shape[-2:]):
        places = np.broadcast_to(places, (max(len(sites), len(places)), *places.shape[1:]))
        pairs = enumerate(places)
        return np.stack([_nearest_in_batches(sites[i % len(sites)], p, width) for i, p in pairs])
    near = np.full((*places.shape[:-1], width), FAILED, np.int32)
    valid = np.isfinite(places).all(axis=-1) & np.isfinite(sites).all()
    if valid.any():
        near[valid] = _searcher(sites.reshape(sites.shape[-2:]), width)(places[valid])
    return near


@jit_by_size("use", "k", "mesh", "fuse")
def _select_and_use(
    field: Field,
    values: Array,
    targets: Array,
    near: Array,
    use: Any,
    k: int,
    mesh: Mesh | None,
    fuse: bool,
) -> Any:
    def one(shared: tuple[Field, Array], place: tuple[Array, Array]) -> Any:
        (field, values), (target, rows) = shared, place
        rows = pad_rows(rows, len(rows) + -len(rows) % VECTOR, -1)
        pool = Candidates(field.kernel, field.points_at(rows), field.noise_at(rows), rows >= 0)
        picked = select_for_one(pool, target, jnp.zeros((), target.dtype), k, keep_positive=False)
        return use(picked, take(values, rows[jnp.maximum(picked.selection.indices, 0)]))

    n = len(field.x)
    kernel, features = field.kernel._lifted(jnp.concatenate([field.x, targets]))
    shared = Field(kernel, features[:n], field.noise), values
    size = chunk_size(near.shape[1] * max(k, features.shape[1]))
    chunk = functools.partial(map_rows, one, fuse=fuse)
    return map_columns(chunk, shared, (features[n:], near), size, mesh)
