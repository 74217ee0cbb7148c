"""Round array sizes up outside `jit`, so that similar sizes share one compilation."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.backend.compiling import is_outermost
from jaxchol._src.inputs.checks import is_traced

_LEAST_ROWS, _MOST_PADDED = 256, 2**21  # beyond, a copy costs more than a compilation
_LEAST_LIMIT = 128
_ALIGNMENT = 64  # bytes
_MOST_AT_ONCE = 2**17  # columns; XLA holds several copies of what it is given
_ALIKE = ContextVar[Sequence[tuple[int, int]]]("alike", default=())  # ranges of rounded sizes


def array_library(*trees: Any) -> ModuleType:
    """NumPy where values are known, as it compiles nothing, and else `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def round_up(n: int, steps: int = 8) -> int:
    """The least size of at least `n`, on a ladder with `steps` sizes per doubling."""
    step = max(2 ** max(n.bit_length() - 1, 0) // steps, 1)
    return -(-n // step) * step


@contextlib.contextmanager
def padding_alike(*sets: Sequence[int]) -> Iterator[None]:
    """Within it, each set's lengths are padded as its greatest is, unless that is over double."""
    ranges = ((round_up(max(min(sizes), max(sizes) // 2)), round_up(max(sizes))) for sizes in sets)
    token = _ALIKE.set(sorted(ranges))
    try:
        yield
    finally:
        _ALIKE.reset(token)


def padded_length(n: int) -> int:
    n = round_up(n)
    for least, most in _ALIKE.get():
        n = most if least <= n <= most else n
    return max(n, _LEAST_ROWS)


def limited(count: int, available: int) -> int:
    """`count`, cut down towards what is available but only to a size that small data share."""
    return min(count, max(round_up(available), _LEAST_LIMIT))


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
    if not is_outermost():
        return tree

    def lengthened(array: Any) -> Any:
        if array.ndim and len(array) > _MOST_PADDED:
            return np.asarray(array)  # which every CPU device reads without a copy
        return pad_rows(array, padded_length(len(array)), fill) if array.ndim else array

    return jax.tree.map(lengthened, tree)


def unpadded(tree: Any, length: int) -> Any:
    """The first `length` rows of every array: as NumPy arrays, unless they are traced."""
    library = array_library(tree)
    return jax.tree.map(lambda a: library.asarray(a)[:length], tree)


def as_jax(tree: Any) -> Any:
    """JAX arrays, whose values stay known inside a caller's `jit` if they were."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # no device can be named there
        return tree
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def lendable(shape: tuple[int, ...], dtype: Any, fill: Any) -> np.ndarray:
    """A NumPy array that is aligned, so that a CPU device takes it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    array = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
    array.fill(fill)
    return array


def batch_size(count: int) -> int:
    count = padded_length(count) if _ALIKE.get() else count
    batches = math.ceil(count / _MOST_AT_ONCE)
    return max(round_up(math.ceil(count / batches), 8 if batches == 1 else 64), _LEAST_ROWS)


def in_batches(function: Callable, shared: Any, columns: Any, size: int | None = None) -> Any:
    """`function(shared, columns)`, which gives a row for each column, in bounded memory.

    Outside a transformation the columns go in batches of one rounded `size`, padded with -1.
    """
    count = len(jax.tree.leaves(columns)[0])
    if not is_outermost():
        return function(shared, columns)
    size = size or batch_size(count)
    shared = jax.tree.map(_lent, as_jax(shared))
    (leaves, structure), parts = jax.tree.flatten(columns), []
    for start in range(0, count, size):
        batch = [pad_rows(np.asarray(a)[start : start + size], size, -1) for a in leaves]
        result = function(shared, jax.tree.unflatten(structure, batch))
        parts.append(unpadded(result, count - start))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *parts)


def _lent(array: jax.Array) -> Any:
    """A large array as a NumPy view, or each batch would copy it to every CPU device."""
    is_free = jax.default_backend() == "cpu" and not array.committed
    return np.asarray(array) if is_free and array.size > _MOST_PADDED else array


def inverse(permutation: Any) -> Any:
    places = np.arange(len(permutation), dtype=np.int32)
    library = array_library(permutation)
    if library is not np:
        return library.zeros_like(places).at[permutation].set(places)
    result = np.empty_like(places)
    result[np.asarray(permutation)] = places
    return result
