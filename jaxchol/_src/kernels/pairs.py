"""Covariances of many pairs of points, whose derivatives go through each pair's own gradient.

Reverse mode then ends in products, which XLA runs far faster than the reductions it would form.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxchol._src.backend.control_flow import if_any
from jaxchol._src.backend.derivatives import batch_first, jvp_of_moving
from jaxchol._src.kernels.base import Kernel, pairwise

_MOST_PARAMETERS_PER_PAIR = 64  # up to which each pair has a gradient of its own
_MOST_SEPARATE_SLOPES = 3  # of an array of parameters; more go into one product


def _evaluated(kernel: Kernel, a: Array, b: Array) -> Array:
    return batch_first(pairwise(kernel, a, b), (kernel, a, b))


of_pairs = jax.custom_jvp(_evaluated)  # for points of one shape, (D, I, J, K)


@functools.partial(of_pairs.defjvp, symbolic_zeros=True)
def _of_pairs_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (kernel, *ends), (of_kernel, *moves) = primals, tangents
    (leaves, structure), directions = jax.tree.flatten(kernel), jax.tree.leaves(of_kernel)
    free = {i: leaves[i] for i, d in enumerate(directions) if not isinstance(d, SymbolicZero)}
    if sum(leaf.size for leaf in free.values()) > _MOST_PARAMETERS_PER_PAIR:
        return jvp_of_moving(_evaluated, primals, tangents)

    def of_pair(free: dict[int, Array], a: Array, b: Array) -> Array:
        merged = [free.get(i, leaf) for i, leaf in enumerate(leaves)]
        return pairwise(jax.tree.unflatten(structure, merged), a, b)

    moving = {i: move for i, move in enumerate(moves, 1) if not isinstance(move, SymbolicZero)}
    with_slopes = jax.value_and_grad(of_pair, (0, *moving))
    for axis in (-1, -2, -3):
        with_slopes = jax.vmap(with_slopes, (None, 1, 1), axis)
    value, (slopes, *at_ends) = with_slopes(free, *ends)
    change, always = jnp.zeros_like(value), value[0, 0, 0] != -jnp.inf
    for i, slope in slopes.items():
        change += _along(directions[i].ravel(), slope.reshape(-1, *value.shape), always)
    for slope, move in zip(at_ends, moving.values(), strict=True):
        change += (slope * move).sum(axis=0)
    return batch_first(value, primals), change


def _along(steps: Array, slopes: Array, always: Array) -> Array:
    """The sum of `steps` (P,) times `slopes` (P, ...), in a form that is fast once transposed."""
    _, *shape = slopes.shape
    if len(steps) > _MOST_SEPARATE_SLOPES:
        # The branch keeps the flat shape out of the loops over pairs, which would lose vectors.
        return if_any(always, lambda: (steps @ slopes.reshape(len(steps), -1)).reshape(shape))
    # Transposed, each is a product with ones, which XLA sums several times faster than a reduction.
    ones, pairs = jnp.ones_like(slopes, shape=shape[-1:]), (shape[0] * shape[1],)
    spread = (lax.dot_general(lax.broadcast(step, pairs), ones, (((), ()),) * 2) for step in steps)
    terms = (slope * step.reshape(shape) for slope, step in zip(slopes, spread, strict=True))
    return sum(terms, jnp.zeros_like(slopes, shape=shape))
