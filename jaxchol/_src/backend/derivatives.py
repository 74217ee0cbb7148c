"""Give a computation the derivatives of another with the same value."""

from collections.abc import Callable
from typing import Any

import jax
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
    function = jax.custom_jvp(fast)
    function.defjvp(lambda *pair: jvp_of_moving(smooth, *pair), symbolic_zeros=True)
    return function
