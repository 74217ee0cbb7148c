"""Conditional k-nearest-neighbour classification."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import at_once, compiled, is_outermost
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import chunk_size, map_columns
from jaxchol._src.backend.padding import in_batches, padded
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import as_array
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import names_of
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.selection.nearby import Sites, batch_for, nearest_count, select_among


def classify(
    kernel: Kernel,
    x: ArrayLike,
    labels: ArrayLike,
    x_new: ArrayLike,
    k: int = 5,
    noise: ArrayLike = 0.0,
    *,
    candidates: int | None = None,
    mesh: Mesh | None = None,
) -> np.ndarray:
    """For each target, the commonest label among the k points that `select` picks for it.

    A tie goes to the label picked first. It runs outside `jit`.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,). D may be in the hundreds.
        labels: Shape (N,), of any type that sorts.
        x_new: Targets, shape (M, D) or (M,).
        k: Points that vote.
        noise: A variance, shape () or (N,). Repeated points need some.
        candidates: How many nearest points to choose among; by default 3 k. Pass N for all.
        mesh: Devices to spread the targets over; by default all local ones.

    >>> jc.classify(jc.Matern(), [0, 1, 5, 6], ["a", "a", "b", "b"], [0.5, 7.0], k=2).tolist()
    ['a', 'b']
    """
    if not is_outermost():
        with at_once("classify", "For the picks, vmap select.", kernel, x, labels, x_new, noise):
            return classify(kernel, x, labels, x_new, k, noise, candidates=candidates, mesh=mesh)
    field, labels = Field.checked(kernel, x, noise), as_array(labels)
    if labels.shape != (len(field.x),):
        raise ValueError(f"labels must have shape ({len(field.x)},), but has shape {labels.shape}.")
    checks.refuse("labels", labels, labels != labels, "must all be known", "Drop such rows.")
    classes, codes = np.unique(labels, return_inverse=True)
    targets, k = field.around(x_new, names_of(x)), checks.count("k", k, least=1)
    field.refuse_exact_repeats()
    everywhere = np.ones(len(codes), bool)
    places = geometry(field.kernel, field.x)
    sites = Sites.of(places, nearest_count(candidates, k), everywhere, None, True)
    near = sites.near(geometry(field.kernel, targets), mesh)
    vote = functools.partial(_vote, k=min(k, len(codes)), mesh=mesh)
    data = field.lifted().padded(), padded(codes.astype(np.int32))
    features = field.kernel._lifted(targets)[1]
    return classes[in_batches(vote, data, (features, near), batch_for(targets))]


@compiled("k", "mesh")
def _vote(data: tuple[Field, Array], targets: tuple[Array, Array], k: int, mesh: Devices) -> Array:
    def vote(data: tuple[Field, Array], target: tuple[Array, Array]) -> Array:
        _, rows = select_among(data[0], *target, k)
        # With no pick at all (a target beyond the kernel's range) the first candidate decides.
        codes = data[1][jnp.where(rows >= 0, rows, target[1][0])]
        return codes[jnp.argmax(((codes[:, None] == codes[None]) & (rows >= 0)[None]).sum(axis=1))]

    size = targets[1].shape[1] * max(k, targets[0].shape[1])
    return map_columns(vote, data, targets, chunk_size(size), mesh)
