"""Loops and branches. Unlike those of `lax`, they work inside a caller's `shard_map`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxchol._src.backend import varying


def _axes_after(step: Callable[[], Any]) -> frozenset:
    """The mesh axes along which the results of a step vary."""
    found = []
    if varying.is_tracked():
        jax.eval_shape(lambda: found.append(varying.axes_of(step())))
    return frozenset().union(*found)


def scan(step: Callable[[Any, Any], tuple], carry: Any, xs: Any = None, **options: Any) -> tuple:
    axes = _axes_after(lambda: (carry, step(carry, jax.tree.map(lambda a: a[0], xs))))
    start = varying.along(axes, carry)
    return lax.scan(lambda now, x: varying.along(axes, step(now, x)), start, xs, **options)


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
    axes = _axes_after(lambda: (carry, goes_on(carry), step(carry)))
    start = varying.along(axes, carry)
    return lax.while_loop(goes_on, lambda now: varying.along(axes, step(now)), start)


def fori_loop(start: Any, stop: Any, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    axes = _axes_after(lambda: (start, stop, carry, step(jnp.asarray(start), carry)))
    start, stop, carry = varying.along(axes, (start, stop, carry))
    return lax.fori_loop(start, stop, lambda i, now: varying.along(axes, step(i, now)), carry)


def cond(condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    axes = _axes_after(lambda: (condition, then(), otherwise()))
    branches = lambda: varying.along(axes, then()), lambda: varying.along(axes, otherwise())
    return lax.cond(condition, *branches)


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
    return cond(condition, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def if_any(condition: Array, compute: Callable[[], Any]) -> Any:
    """`only_if` for work that does no harm: under `vmap`, it runs for all if it must for one.

    JAX would turn the branch into a selection there, and fail to transpose it in a derivative rule.
    """
    return only_if(_for_any(condition), compute)


@custom_vmap
def _for_any(condition: Array) -> Array:
    return condition


@_for_any.def_vmap
def _over_the_batch(_: int, __: list, conditions: Array) -> tuple[Array, bool]:
    return _for_any(conditions.any()), False


def entry(array: Array, row: Array, column: Array) -> Array:
    return lax.dynamic_slice(array, (row, column), (1, 1), allow_negative_indices=False)[0, 0]


def repeat(start: Any, stop: Any, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`fori_loop` with a 32-bit counter, like every index here."""
    return fori_loop(jnp.int32(start), jnp.int32(stop), step, carry)


def add_at(array: Array, indices: Array, values: Array) -> Array:
    """A scatter that one kernel can hold. An index of -1 counts as 0."""

    def add(array: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        return put_at(array, entry[0], get_at(array, entry[0]) + entry[1]), None

    return scan(add, array, (indices, values))[0]
