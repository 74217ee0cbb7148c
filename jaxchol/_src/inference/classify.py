"""Conditional k-nearest-neighbour classification."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.inference.predict import for_each_target
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field
from jaxchol._src.selection.one_target import Conditioned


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
    field, labels = Field.checked(kernel, x, noise), np.asarray(labels)
    if labels.shape != (len(field.x),):
        raise ValueError(f"labels must have shape ({len(field.x)},), but has shape {labels.shape}.")
    checks.refuse("labels", labels, labels != labels, "must all be known", "Drop such rows.")
    classes, codes = np.unique(labels, return_inverse=True)
    codes = codes.astype(np.int32)
    return classes[for_each_target(_vote, field, codes, x_new, k, candidates, mesh)]


def _vote(picked: Conditioned, codes: Array) -> Array:
    # With no pick at all (a target beyond the kernel's range) the first candidate decides.
    voting = picked.selection.indices >= 0
    return codes[jnp.argmax(((codes[:, None] == codes[None]) & voting[None]).sum(axis=1))]
