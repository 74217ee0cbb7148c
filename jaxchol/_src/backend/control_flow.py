"""Loops and branches. Unlike those of `lax`, they work inside a caller's `shard_map`.

There, a value's type records the mesh axes along which it varies.

A loop's carry must keep its type, and a gradient in a value that does not vary is summed over the
devices. So a stage makes all its values vary alike. Elsewhere that changes nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap


def _axes_after(step: Callable[[], Any]) -> frozenset:
    """The mesh axes along which the results of a step vary."""
    found = []
    if is_tracked():
        jax.eval_shape(lambda: found.append(axes_of(step())))
    return frozenset().union(*found)


def scan(step: Callable[[Any, Any], tuple], carry: Any, xs: Any = None, **options: Any) -> tuple:
    axes = _axes_after(lambda: (carry, step(carry, jax.tree.map(lambda a: a[0], xs))))
    start = along(axes, carry)
    return lax.scan(lambda now, x: along(axes, step(now, x)), start, xs, **options)


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
    axes = _axes_after(lambda: (carry, goes_on(carry), step(carry)))
    start = along(axes, carry)
    return lax.while_loop(goes_on, lambda now: along(axes, step(now)), start)


def fori_loop(start: Any, stop: Any, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    axes = _axes_after(lambda: (start, stop, carry, step(jnp.asarray(start), carry)))
    start, stop, carry = along(axes, (start, stop, carry))
    return lax.fori_loop(start, stop, lambda i, now: along(axes, step(i, now)), carry)


def cond(condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    axes = _axes_after(lambda: (condition, then(), otherwise()))
    branches = lambda: along(axes, then()), lambda: along(axes, otherwise())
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


def is_tracked() -> bool:
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes) and bool(axes_of(lax.pcast(np.float32(0), axes, to="varying")))


def axes_of(tree: Any) -> frozenset:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def along(axes: frozenset, tree: Any) -> Any:
    def cast(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        lacking = tuple(axes - axes_of(leaf))
        return lax.pcast(leaf, lacking, to="varying") if is_array and lacking else leaf

    return jax.tree.map(cast, tree) if axes else tree


def alike(tree: Any) -> Any:
    return along(axes_of(tree), tree)
