"""`jit` for the library's stages, which suits XLA's options and the devices to each call."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxchol._src.backend import devices
from jaxchol._src.backend.varying import alike
from jaxchol._src.inputs.checks import is_traced

# The options change the speed, and the results only by rounding. Small problems run for far less
# time than they compile, so each set is for arrays of up to so many rows.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_BRISK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # programs compile side by side instead
    "xla_backend_optimization_level": 1,
}
_OPTIONS = {
    512: _BRISK | {"xla_backend_optimization_level": 0},
    4096: _WIDE | _BRISK,
    math.inf: _WIDE,
}
_MOST_BRISK = 4096


def is_outermost() -> bool:
    """Whether a call made here runs at once, outside any `jit`, `grad` or `vmap`.

    The arguments cannot tell: a user's kernel may hold traced values in a closure.
    """
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


def at_once(name: str, remedy: str, *arguments: Any) -> AbstractContextManager:
    """A context for work that needs its arguments' values, and so refuses traced ones."""
    if is_traced(arguments):
        raise ValueError(f"{name} runs outside jit, grad and vmap. {remedy}")
    return jax.core.eval_context()


def compiled(*static: str, is_one_loop: bool = False) -> Callable[[Callable], "Stage"]:
    """`jax.jit` with these arguments static. Pass them by keyword.

    A stage that `is_one_loop` over columns runs no faster for a longer compilation.
    """
    return lambda function: Stage(function, static, is_one_loop)


class Stage:
    """A jitted function. If it takes a `mesh`, it gets the devices that were chosen for the call.

    Where those were not the caller's, a direct call returns its result on the default device.
    """

    def __init__(self, function: Callable, static: tuple[str, ...], is_one_loop: bool) -> None:
        @functools.wraps(function)
        def body(*arguments: Any, **keywords: Any) -> Any:
            run = devices.untyped(functools.partial(function, **keywords), arguments)
            return run(*alike(arguments))

        @functools.cache
        def jitted(rows: float | None) -> Any:
            options = {} if rows is None else _OPTIONS[rows]
            known = {name: value for name, value in options.items() if _is_known(name, value)}
            return jax.jit(body, static_argnames=static, compiler_options=known or None)

        self._jitted, self._pending = jitted, list[Future]()
        self._most_rows = _MOST_BRISK if is_one_loop else math.inf

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        run, keywords = self._chosen(arguments, keywords)
        while self._pending:
            self._pending.pop().exception()  # any error recurs in the call
        with jax.debug_nans(False):  # NaN marks padding, and failures that callers explain
            result = run(*arguments, **keywords)
        spread = keywords.get("mesh", devices.Spread(None))
        if spread.mesh is not None and not spread.requested and is_outermost():
            return jax.device_put(jax.device_get(result))
        return result

    def prepare(self, *arguments: Any, **keywords: Any) -> None:
        """Compile for such a direct call on another thread, while the caller goes on."""
        run, keywords = self._chosen(arguments, keywords)
        with jax.debug_nans(False):
            lowered = run.lower(*arguments, **keywords)
        has_doubles = jax.config.values["jax_enable_x64"]

        def compile_alike() -> None:
            with jax.enable_x64(has_doubles), jax.debug_nans(False):
                lowered.compile()

        pool = ThreadPoolExecutor(1)
        self._pending.append(pool.submit(compile_alike))
        pool.shutdown(wait=False)

    def _chosen(self, arguments: tuple, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        outermost = is_outermost()
        if "mesh" in keywords:
            keywords = keywords | {"mesh": devices.chosen(keywords["mesh"], arguments, outermost)}
        if not outermost or jax.default_backend() != "cpu":  # an inner jit cannot have options
            return self._jitted(None), keywords
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if getattr(leaf, "ndim", 0)]
        rows = max((max(len(array), array.size // 64) for array in arrays), default=0)
        rows = min(rows, self._most_rows)
        return self._jitted(min(most for most in _OPTIONS if rows <= most)), keywords


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this XLA has the option: they come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
