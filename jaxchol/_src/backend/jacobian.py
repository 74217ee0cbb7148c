"""Forward derivatives of a pytree, without those that are zero by its structure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero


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
    leaves, structure = jax.tree.flatten(primals)
    are_moving = jax.tree.leaves(
        jax.tree.map(lambda _, slope: slope is not None, primals, jacobian)
    )
    slopes = dict(zip(np.flatnonzero(are_moving).tolist(), jax.tree.leaves(jacobian), strict=True))
    if not slopes:
        return function(primals), None

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(structure, [moved.get(i, a) for i, a in enumerate(leaves)])
        )

    def along(directions: dict[int, Array]) -> tuple[Any, Any]:
        return jax.jvp(of_moving, ({i: leaves[i] for i in slopes},), (directions,))

    return jax.vmap(along, out_axes=(None, 0))(slopes)
