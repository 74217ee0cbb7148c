"""Derivatives that skip what is constant, or come from another computation with the same value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero


def of_leaves(function: Callable, tree: Any) -> Callable[[dict[int, Any]], Any]:
    """`function(tree)`, as a function of some leaves, by their places. The others are constants."""
    leaves, structure = jax.tree.flatten(tree)
    held = dict(enumerate(leaves))
    return lambda new: function(jax.tree.unflatten(structure, (held | new).values()))


def jvp_of_moving(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero, which cost nothing."""
    directions = enumerate(jax.tree.leaves(tangents))
    moving = {i: d for i, d in directions if not isinstance(d, SymbolicZero)}
    return _jvp_in(lambda arguments: function(*arguments), primals, moving)


def _jvp_in(function: Callable, tree: Any, directions: dict[int, Any]) -> tuple[Any, Any]:
    leaves = jax.tree.leaves(tree)
    return jax.jvp(of_leaves(function, tree), ({i: leaves[i] for i in directions},), (directions,))


def with_jacobian(function: Callable[[Array], Any], point: Array) -> tuple[Any, Any]:
    """`function(point)`, and for each leaf its derivatives (P, ...), or None if it is constant."""
    are_moving: list[bool] = []

    @jax.custom_jvp
    def watched(leaves: list) -> list:
        return leaves

    def rule(primals: tuple, tangents: tuple) -> tuple:
        are_moving[:] = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
        return primals[0], tangents[0]

    watched.defjvp(rule, symbolic_zeros=True)

    def moving(point: Array) -> tuple[list, Any]:
        result = function(point)
        leaves = watched(jax.tree.leaves(result))
        return leaves, result

    def along(direction: Array) -> tuple[list, Any]:
        return jax.jvp(moving, (point,), (direction,), has_aux=True)[1:]

    slopes, result = jax.vmap(along, out_axes=(0, None))(jnp.eye(len(point), dtype=point.dtype))
    flags = are_moving or [False] * len(slopes)
    slopes = [slope if moves else None for slope, moves in zip(slopes, flags, strict=True)]
    return result, jax.tree.unflatten(jax.tree.structure(result), slopes)


def along_each(function: Callable, primals: Any, jacobian: Any) -> tuple[Any, Any]:
    """`function(primals)`, and its derivatives (P, ...) along a result of `with_jacobian`.

    They are None if no leaf moves.
    """
    structure: Any = jax.tree.structure(primals)
    places = enumerate(structure.flatten_up_to(jacobian))
    if not (slopes := {i: slope for i, slope in places if slope is not None}):
        return function(primals), None
    return jax.vmap(lambda each: _jvp_in(function, primals, each), out_axes=(None, 0))(slopes)


def with_derivatives_of(smooth: Callable, fast: Callable) -> Callable:
    """`fast`, except that `smooth` runs in its place wherever it is differentiated."""

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        results, changes = jvp_of_moving(smooth, primals, tangents)
        return batch_first(results, primals), changes

    function = jax.custom_jvp(lambda *arguments: batch_first(fast(*arguments), arguments))
    function.defjvp(rule, symbolic_zeros=True)
    return function


def linear_map(plain: Callable, fast: Callable, transposed: Callable, x: Array) -> Array:
    """The linear `plain(x)`, computed by `fast` and by `transposed`, which need no derivatives.

    `plain` gives those in what it closes over, and may change the length of the first axis only.
    Of JAX's own rules, only a linear solve's can be batched, differentiated and transposed alike,
    so this solves [a, b - plain(a)] = [x, 0]. XLA removes the joins.
    """
    n, result = len(x), jax.eval_shape(plain, x)
    return lax.custom_linear_solve(
        lambda v: jnp.concatenate([v[:n], v[n:] - plain(v[:n])]),
        jnp.concatenate([x, jnp.zeros_like(x, shape=result.shape)]),
        solve=lambda _, v: jnp.concatenate([v[:n], v[n:] + fast(v[:n])]),
        transpose_solve=lambda _, v: jnp.concatenate([v[:n] + transposed(v[n:]), v[n:]]),
    )[n:]


def batch_first(results: Any, arguments: Any) -> Any:
    """The results, which a `vmap` over any of the arguments will batch along their first axis.

    Under `grad(jit(vmap(f)))`, JAX takes it for granted that a `custom_jvp` and its rule put the
    batch on the same axis. Where their code differs, both must end with this.
    """
    always = _true_for_each(*lax.stop_gradient(jax.tree.leaves(arguments)))
    return jax.tree.map(lambda a: lax.select(always, a, a), results)


@custom_vmap
def _true_for_each(*_: Any) -> jax.Array:
    return lax.full((), True)


@_true_for_each.def_vmap
def _true_for_all(size: int, _: list, *arguments: Any) -> tuple[jax.Array, bool]:
    return lax.broadcast(_true_for_each(*arguments), (size,)), True
