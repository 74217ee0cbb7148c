"""Compile small problems quickly rather than well: they run for far less time than they compile."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxchol._checks import is_traced

_MOST_ROWS = 512
_QUICKLY = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # later versions lack these older, simpler code generators
    _QUICKLY["xla_cpu_use_fusion_emitters"] = False


def jit_by_size(*static_argnames: str) -> Callable[[Callable], Callable]:
    """`jax.jit`, with XLA's optimiser off where every array is short and the call is not traced."""

    def decorate(function: Callable) -> Callable:
        thorough = jax.jit(function, static_argnames=static_argnames)
        quick = jax.jit(function, static_argnames=static_argnames, compiler_options=_QUICKLY)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            arrays = [leaf for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "shape")]
            if not is_traced(arrays) and all(
                len(a) <= _MOST_ROWS and a.size <= 64 * _MOST_ROWS for a in arrays if a.ndim
            ):
                # Options are refused inside a caller's jit, and by an XLA that lacks them.
                with contextlib.suppress(ValueError, jax.errors.JaxRuntimeError):
                    return quick(*arguments, **options)
            return thorough(*arguments, **options)

        return call

    return decorate
