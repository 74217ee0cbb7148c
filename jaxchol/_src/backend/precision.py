"""Keep what was computed in float64 so, in a process in which JAX rounds to float32.

A pool's fresh worker is one, and there JAX rounds its arrays as it unpickles them.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, Self

import jax
import numpy as np

from jaxchol._src.backend.compiling import is_outermost


class PickledExactly:
    """An object whose JAX arrays keep their dtypes through `pickle`, whatever JAX's settings."""

    def __getstate__(self) -> dict[str, Any]:
        pack = functools.partial(jax.tree.map, is_leaf=lambda v: isinstance(v, PickledExactly))
        return {name: pack(_packed, value) for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class KeepsPrecision(PickledExactly):
    """An object whose public methods also compute in float64, if that is what it holds."""

    def __init_subclass__(cls) -> None:
        for name, method in list(vars(cls).items()):
            if type(method) is FunctionType and (name == "__call__" or not name.startswith("_")):
                setattr(cls, name, _in_its_precision(method))


def _in_its_precision(method: Callable) -> Callable:
    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        has_x64 = jax.config.values["jax_enable_x64"]
        if has_x64 or not any(map(_is_double, jax.tree.leaves(vars(self)))):
            with jax.default_matmul_precision("highest"):  # as in a stage
                return method(self, *arguments, **keywords)
        if not is_outermost():
            raise ValueError(
                f"This {type(self).__name__} holds float64, which jit, grad and vmap would round "
                "to float32 here. Call jaxchol.setup() first, or turn on jax_enable_x64."
            )
        with jax.enable_x64(True):
            return method(self, *arguments, **keywords)

    return call


def _is_double(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype == np.float64


class _Packed:
    def __init__(self, array: jax.Array) -> None:
        is_number = array.ndim == 0 and array.weak_type
        self.value = array.item() if is_number else np.asarray(array)

    def __reduce__(self) -> tuple:
        return _unpacked, (self.value,)


def _packed(leaf: Any) -> Any:
    return _Packed(leaf) if _is_double(leaf) and not isinstance(leaf, jax.core.Tracer) else leaf


def _unpacked(value: Any) -> jax.Array:
    with jax.enable_x64(True), jax.core.eval_context():
        return jax.device_put(value)
