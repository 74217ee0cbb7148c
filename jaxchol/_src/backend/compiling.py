"""`jit` for the library's stages, which suits XLA's options and the devices to each call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxchol._src.backend import devices
from jaxchol._src.backend.varying import alike

_MOST_ROWS = 512
# The options change the speed, and the results only by rounding.
_TUNED = {"xla_cpu_prefer_vector_width": 512}
# Small problems run for far less time than they compile.
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def is_outermost() -> bool:
    """Whether a call made here runs at once, outside any `jit`, `grad` or `vmap`.

    The arguments cannot tell: a user's kernel may hold traced values in a closure.
    """
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


def compiled(*static: str) -> Callable[[Callable], Callable]:
    """`jax.jit` with these arguments static. One named `mesh` must be passed by keyword.

    The function gets the devices that were chosen for the call as its `mesh`. If those were not
    the caller's, a direct call returns its result on the default device.
    """

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def body(*arguments: Any, **keywords: Any) -> Any:
            run = devices.untyped(functools.partial(function, **keywords), arguments)
            return run(*alike(arguments))

        plain = jax.jit(body, static_argnames=static)

        @functools.cache
        def tuned(small: bool) -> Callable:
            options = {k: v for k, v in (_QUICK if small else _TUNED).items() if _is_known(k, v)}
            return jax.jit(body, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            run, outermost, spread = plain, is_outermost(), devices.Spread(None)
            if "mesh" in static:
                spread = keywords["mesh"] = devices.chosen(keywords["mesh"], arguments, outermost)
            if outermost and jax.default_backend() == "cpu":  # an inner jit cannot have options
                arrays = [leaf for leaf in jax.tree.leaves(arguments) if getattr(leaf, "ndim", 0)]
                run = tuned(all(len(a) <= _MOST_ROWS and a.size <= 64 * _MOST_ROWS for a in arrays))
            with jax.debug_nans(False):  # NaN marks padding, and failures that callers explain
                result = run(*arguments, **keywords)
            if outermost and spread.mesh is not None and not spread.requested:
                return jax.device_put(jax.device_get(result))
            return result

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
