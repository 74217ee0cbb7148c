"""Choose among the children of a tree's node, in forms that one kernel can hold."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import while_loop

Carry = TypeVar("Carry")


def greatest(values: Array, names: Array) -> tuple[Array, Array]:
    """The greatest value along the last axis, and the lowest name that has it."""

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(wins, a[0], b[0]), lax.select(wins, a[1], b[1])

    worst = np.array(-np.inf, values.dtype), np.int32(0)
    return lax.reduce((values, names), worst, better, (values.ndim - 1,))


def marked(mask: Array) -> Array:
    """Up to 32 booleans as the bits of a word."""
    bits = jnp.uint32(1) << jnp.arange(len(mask), dtype=jnp.uint32)
    return jnp.sum(jnp.where(mask, bits, 0), dtype=jnp.uint32)


def for_each_marked(marks: Array, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`carry = step(place, carry)` for each bit that is set, from the lowest."""

    def take_lowest(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        marks, carry = state
        place = (31 - lax.clz(marks & -marks)).astype(jnp.int32)
        return marks & (marks - 1), step(place, carry)

    return while_loop(lambda state: state[0] != 0, take_lowest, (marks, carry))[1]
