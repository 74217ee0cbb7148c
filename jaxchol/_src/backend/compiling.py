"""Choose XLA's options for each call. They change the speed, and the results only by rounding."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_MOST_ROWS = 512
_TUNED = {
    "xla_cpu_prefer_vector_width": 512,
    # `as_one_kernel` can hold neither XLA's own such kernels nor calls to its libraries.
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Small problems run for far less time than they compile.
_QUICK = _TUNED | {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def is_direct() -> bool:
    """Whether a call made here runs at once on the CPU, outside any `jit`, `grad` or `vmap`.

    The arguments cannot tell: a user's kernel may hold traced values in a closure.
    """
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost and jax.default_backend() == "cpu"


def jit_by_size(*static_argnames: str) -> Callable[[Callable], Callable]:
    """`jax.jit`, tuned for direct calls, with XLA's optimiser off where all arrays are short."""

    def decorate(function: Callable) -> Callable:
        plain = jax.jit(function, static_argnames=static_argnames)

        @functools.cache
        def tuned(small: bool) -> Callable:
            options = {k: v for k, v in (_QUICK if small else _TUNED).items() if _is_known(k, v)}
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if not is_direct():  # only the outermost jit may have options
                return plain(*arguments, **keywords)
            arrays = [leaf for leaf in jax.tree.leaves(arguments) if getattr(leaf, "ndim", 0)]
            small = all(len(a) <= _MOST_ROWS and a.size <= 64 * _MOST_ROWS for a in arrays)
            return tuned(small)(*arguments, **keywords)

        return call

    return decorate


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this XLA has the option: they come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
