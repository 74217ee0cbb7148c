"""Helpers for the inner loops that XLA compiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def get_at(array: Array, index: Any, axis: int = 0) -> Array:
    """Index by a loop counter, without the code that wraps negative indices."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put_at(array: Array, index: Any, value: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def only_if(condition: Array, compute: Callable[[], Any]) -> Any:
    """`compute()`, or else zeros of its shapes.

    A branch also forces its results into memory. With a condition that always holds, it stops XLA
    from fusing a computation into its users, which may repeat it or lose its vectors.
    """
    compute = jax.jit(compute)  # traced once for both uses
    shapes = compute.eval_shape()
    return lax.cond(condition, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def entry(array: Array, row: Array, column: Array) -> Array:
    return lax.dynamic_slice(array, (row, column), (1, 1), allow_negative_indices=False)[0, 0]


def repeat(start: Any, stop: Any, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`fori_loop` with a 32-bit counter, like every index here."""
    return lax.fori_loop(jnp.int32(start), jnp.int32(stop), step, carry)
