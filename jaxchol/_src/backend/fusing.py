"""Compile a whole loop as one function on the CPU.

XLA otherwise dispatches each operation of each step, which only pays for long arrays. As one
function, a loop can treat one column at a time within the fastest cache, and stop when it is done.
It rests on XLA's undocumented attribute `xla_cpu_small_call`, in JAX 0.10 to 0.12.
tests/backend/test_workarounds.py tells whether that, and the limits here, still hold.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxchol._src.backend.derivatives import with_derivatives_of

# What such a function can hold: nothing that calls XLA's runtime, as sort, scatter and LAPACK do.
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp clz concatenate cond convert_element_type copy cos cosh cumsum
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pow pvary reduce reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape reshard
    rev round rsqrt scan select_n shift_left shift_right_arithmetic sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)
_LEAST_LIBRARY_REDUCTION = 4096  # floats; XLA hands so large a reduction to a library
_LAPACK = frozenset(
    """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve
    tridiagonal tridiagonal_solve
    """.split()  # noqa: SIM905
)


def can_fuse(function: Callable, *arguments: Any) -> bool:
    """Whether one kernel can hold `function(*arguments)`. That depends on the user's kernel."""
    return jax.default_backend() == "cpu" and all(map(_is_plain, _trace(function, arguments)))


def calls_lapack(function: Callable, *arguments: Any) -> bool:
    return any(operation.primitive.name in _LAPACK for operation in _trace(function, arguments))


def as_one_kernel(loop: Callable[[Any], Any], start: Any) -> Any:
    """`loop(start)`, with the hint that XLA compile it as one function. It takes no derivative."""

    @jax.jit
    def kernel(start: Any) -> tuple[Any, list]:
        # JAX 0.10 aborts on an argument that the optimised loop leaves unread, so each is read.
        return loop(start), [a[(0,) * a.ndim] for a in jax.tree.leaves(start) if a.size]

    @sequential_vmap
    def hinted(start: Any) -> Any:
        start = lax.optimization_barrier(start)  # or constants would move in, and go unread
        results = set_xla_metadata(kernel(start), xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return hinted(start)


def fused(loop: Callable[[Any], Any], start: Any) -> Any:
    """`loop(start)`, as one kernel if it can be. `loop` must close over no traced value."""
    loop = jax.jit(loop)  # traced once for the test and the use
    return as_one_kernel(loop, start) if can_fuse(loop, start) else loop(start)


def faster_by(loop: Callable) -> Callable[[Callable], Callable]:
    """Let an equal `loop`, as one kernel, stand in for a function on a CPU but for derivatives."""

    def packed(arguments: tuple) -> Any:
        return loop(*arguments)

    def decorate(function: Callable) -> Callable:
        def fast(*arguments: Any) -> Any:
            is_cpu = jax.default_backend() == "cpu"
            return fused(packed, arguments) if is_cpu else function(*arguments)

        return functools.wraps(function)(jax.jit(with_derivatives_of(function, fast)))

    return decorate


def sweep(loop: Callable) -> Callable:
    """`loop` of arrays as one kernel, except where it is differentiated."""
    return faster_by(loop)(loop)


def over_right_sides(loop: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """`loop(matrix, b)` of b (N,) or (N, r), as one kernel for any b (N, ...). No derivatives.

    Under a caller's `vmap` over b alone, the batch becomes further right sides.
    """

    @custom_vmap
    def solved(matrix: Any, b: Array) -> Array:
        count = math.prod(b.shape[1:])
        sides = b.ravel() if count == 1 else b.reshape(len(b), count)
        result = fused(lambda pair: loop(*pair), (matrix, sides)) if count else loop(matrix, sides)
        return result.reshape(len(result), *b.shape[1:])

    @solved.def_vmap
    def batched(size: int, is_batched: list, matrix: Any, b: Array) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(is_batched[0])):
            return jnp.moveaxis(solved(matrix, jnp.moveaxis(b, 0, -1)), -1, 0), True
        return each_of_batch(solved, size, is_batched, [matrix, b]), True

    return solved


def each_of_batch(function: Callable, size: int, is_batched: list, arguments: list) -> Any:
    """The stacked results of a `custom_vmap` function, for one member of the batch at a time."""

    def one(i: Array) -> Any:
        return function(*jax.tree.map(lambda has, a: a[i] if has else a, is_batched, arguments))

    return lax.map(one, jnp.arange(size, dtype=jnp.int32))


def computed_once(value: Array, nonnegative: Array) -> Array:
    """`value`, which XLA then stores. It would repeat sums and products in every user of theirs.

    It repeats no division, so this divides by a one that it cannot foresee. That works for each
    number under `vmap`, where a branch would not.
    """
    return value / jnp.where(nonnegative < 0, 2, 1).astype(value.dtype)


def one_at_a_time(function: Callable) -> Callable:
    """For loops of varying length with a large state, which `vmap` would copy at every step."""
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


def _trace(function: Callable, arguments: tuple) -> Iterator[Any]:
    return operations(jax.make_jaxpr(lambda: function(*arguments))())


def operations(program: Any) -> Iterator[Any]:
    """The equations of a jaxpr, and of all those inside it."""
    for operation in program.eqns:
        yield operation
        for value in jax.tree.leaves(operation.params):
            if hasattr(value, "eqns"):
                yield from operations(value)


def _is_plain(operation: Any) -> bool:
    name, operands = operation.primitive.name, [operand.aval for operand in operation.invars]
    if name == "dot_general":  # only products of two matrices call a library
        return any(operand.ndim == 1 for operand in operands)
    if name.startswith("reduce_") and jnp.issubdtype(operands[0].dtype, jnp.floating):
        return name in _PLAIN and operands[0].size < _LEAST_LIBRARY_REDUCTION
    return name in _PLAIN
