"""Round array sizes up outside `jit`, so that similar sizes share one compilation."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.inputs.checks import is_traced

_LEAST_ROWS = 256


def array_library(*trees: Any) -> ModuleType:
    """NumPy where values are known, as it compiles nothing, and else `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def round_up(n: int, steps: int = 8) -> int:
    """The least size of at least `n`, on a ladder with `steps` sizes per doubling."""
    step = max(2 ** max(n.bit_length() - 1, 0) // steps, 1)
    return -(-n // step) * step


def pad_rows(array: Any, length: int, fill: Any = None) -> Any:
    """Lengthen the first axis with `fill`, or else with the last row."""
    if array.ndim == 0 or len(array) == length:
        return array
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    if fill is None:
        return array_library(array).pad(array, widths, mode="edge")
    return array_library(array).pad(array, widths, constant_values=fill)


def padded(tree: Any, fill: Any = None) -> Any:
    """Round up the length of every array. A traced caller compiles anyway, and is left alone."""
    if is_traced(tree):
        return tree
    return jax.tree.map(
        lambda a: pad_rows(a, max(round_up(len(a)), _LEAST_ROWS), fill) if a.ndim else a, tree
    )


def unpadded(tree: Any, length: int) -> Any:
    """The first `length` rows of every array: as NumPy arrays, unless they are traced."""
    library = array_library(tree)
    return jax.tree.map(lambda a: library.asarray(a)[:length], tree)


def as_jax(tree: Any) -> Any:
    """JAX arrays, whose values stay known inside a caller's `jit` if they were."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda a: a if is_traced(a) else jax.device_put(a), tree)
