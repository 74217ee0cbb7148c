"""Run NumPy code inside a caller's transformation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback


def on_host(
    function: Callable[..., np.ndarray], shape: tuple[int, ...], *arrays: Any, vmap_method: str
) -> Array:
    """`function(*arrays)`, which gives int32 of this `shape`.

    `pure_callback` copies its arguments on XLA's threads, which may all be waiting for it, and
    rounds them to float32 under a local `enable_x64`. This reads the buffers where they are.
    """

    def call(context: Any, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = function(*map(np.asarray, buffers))

    result = jax.ShapeDtypeStruct(shape, np.int32)
    return buffer_callback(call, result, vmap_method=vmap_method)(*lax.stop_gradient(arrays))
