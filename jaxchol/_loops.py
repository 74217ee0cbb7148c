"""Helpers for the inner loops that XLA compiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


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


def as_one_kernel(loop: Callable[[Any], Any], start: Any) -> Any:
    """`loop(start)`, with a hint that XLA's CPU backend compile it as a single function.

    Dispatch is most of the cost of a loop of tiny operations. The loop may not gather or scatter,
    so it may not be under `vmap` either.
    """
    return set_xla_metadata(jax.jit(loop)(start), xla_cpu_small_call="true", inlineable="false")
