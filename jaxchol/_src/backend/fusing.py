"""Compile a whole loop as one function on the CPU.

XLA otherwise dispatches each operation of each step, which only pays for long arrays. As one
function, a loop can treat one column at a time within the fastest cache, and stop when it is done.
Use these in a `jit_by_size` function, and only if its call `is_direct`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

# What such a function can hold: nothing that calls XLA's runtime, as sort, scatter and LAPACK do.
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp clz concatenate cond convert_element_type copy cos cosh cumsum
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape
    rev round rsqrt scan select_n shift_left shift_right_arithmetic sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def as_one_kernel(loop: Callable[[Any], Any], start: Any) -> Any:
    """`loop(start)`, with the hint that XLA compile it as one function. It must be plain."""
    return set_xla_metadata(jax.jit(loop)(start), xla_cpu_small_call="true", inlineable="false")


def map_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, fuse: bool) -> Any:
    """`function(shared, row)` for all rows: in one kernel if `fuse` and it can be, else by vmap."""
    function = jax.jit(function)  # traced once for the test and the use
    if not (fuse and is_plain(function, shared, rows)):
        return jax.vmap(function, (None, 0))(shared, rows)
    return as_one_kernel(lambda a: lax.map(lambda row: function(a[0], row), a[1]), (shared, rows))


def is_plain(function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> bool:
    """Whether one kernel can hold `function(shared, row)`. That depends on the user's kernel."""
    traced = jax.jit(function).trace(shared, jax.tree.map(lambda a: a[0], rows))
    return all(map(_is_plain_operation, _operations(traced.jaxpr)))


def _operations(program: Any) -> Iterator[Any]:
    for operation in program.eqns:
        yield operation
        for value in jax.tree.leaves(operation.params):
            if hasattr(value, "eqns"):
                yield from _operations(value)


def _is_plain_operation(operation: Any) -> bool:
    if operation.primitive.name == "dot_general":  # only products of two matrices call a library
        return any(operand.aval.ndim == 1 for operand in operation.invars)
    return operation.primitive.name in _PLAIN
