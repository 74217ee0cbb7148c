"""Give a computation the derivatives of another with the same value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero


def jvp_of_moving(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero, which cost nothing."""
    (leaves, structure), directions = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = {i: d for i, d in enumerate(directions) if not isinstance(d, SymbolicZero)}

    def of_moving(values: dict[int, Any]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [values.get(i, a) for i, a in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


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
