"""Run a function over many columns, in cache-sized chunks and across devices."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxchol._src.backend.padding import pad_rows
from jaxchol._src.inputs import checks

_CACHE_BYTES = 2**19
VECTOR = 16  # the numbers in one step of an unrolled vector loop


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def setup(devices: int | None = None) -> None:
    """Switch JAX to float64 and give it one CPU device a core, or `devices` of them.

    Call it before JAX computes anything. Without it jaxchol runs on about one core, and the pure
    functions in float32. A device count that JAX was already told is kept, unless `devices` is
    given. Calling it again does no harm.

    >>> jc.setup()
    >>> jnp.zeros(1).dtype
    dtype('float64')
    """
    jax.config.update("jax_enable_x64", True)
    told = jax.config.values["jax_num_cpu_devices"] > 0
    told |= "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if told and devices is None:
        return
    wanted = usable_cores() if devices is None else checks.count("devices", devices, least=1)
    try:
        jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        if jax.local_device_count("cpu") != wanted:
            warnings.warn(
                "JAX has already started, so setup() turned on float64 but could not set the "
                "number of devices. Call it straight after the imports to use every core.",
                stacklevel=2,
            )


def chunk_size(numbers_per_column: int, most: int = 128) -> int:
    """How many columns to vectorise over, so that their float64 work arrays stay in cache."""
    fitting = max(_CACHE_BYTES // (8 * max(numbers_per_column, 1)), 1)
    return min(most, 2 ** (fitting.bit_length() - 1))


def map_columns(
    function: Callable[[Any, Any], Any], shared: Any, columns: Any, chunk: int, mesh: Mesh | None
) -> Any:
    """Apply `function(shared, chunk of columns)` and join the results along their first axis.

    `columns` is a pytree of arrays with a row for each column; -1 pads the last chunk.
    """
    length = len(jax.tree.leaves(columns)[0])

    def on_device(shared: Any, chunks: Any) -> Any:
        return lax.map(lambda part: function(shared, part), chunks)

    results = _on_devices(on_device, shared, columns, chunk, mesh)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:length], results)


def sum_columns(
    add: Callable[[Any, Any, Any], Any],
    zero: Any,
    shared: Any,
    columns: Any,
    chunk: int,
    mesh: Mesh | None,
) -> Any:
    """Accumulate `total = add(total, shared, chunk of columns)` from `zero`, as `map_columns`."""

    def on_device(arguments: Any, chunks: Any) -> Any:
        zero, shared = arguments
        total, _ = lax.scan(lambda total, part: (add(total, shared, part), None), zero, chunks)
        return jax.tree.map(lambda a: a[None, None], total)

    totals = _on_devices(on_device, (zero, shared), columns, chunk, mesh)
    return jax.tree.map(lambda a: a.sum(axis=(0, 1)), totals)


def _on_devices(
    function: Callable[[Any, Any], Any], shared: Any, columns: Any, chunk: int, mesh: Mesh | None
) -> Any:
    length = len(jax.tree.leaves(columns)[0])
    chunk = min(chunk, max(length, 1))
    mesh = _mesh_for(-(-length // chunk), mesh)
    # Devices take chunks in turn, since the cost drifts along the columns and ends in padding.
    width = chunk * (1 if mesh is None else mesh.size)
    steps = -(-length // width)

    def split(array: Array) -> Array:
        return jnp.reshape(pad_rows(array, steps * width, -1), (steps, width, *array.shape[1:]))

    if mesh is not None:
        spread = PartitionSpec(None, mesh.axis_names)
        specs = (PartitionSpec(), spread)
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False
        )
    results = function(shared, jax.tree.map(split, columns))
    if mesh is not None and mesh.is_multi_process:  # every host goes on with the whole result
        return lax.with_sharding_constraint(results, jax.NamedSharding(mesh, PartitionSpec()))
    return results


def _mesh_for(chunks: int, mesh: Mesh | None) -> Mesh | None:
    if mesh is not None:
        return Mesh(mesh.devices, mesh.axis_names)  # with automatic axes, whatever the caller's are
    devices = jax.local_devices()
    caller_is_sharding = not jax.sharding.get_abstract_mesh().empty
    if len(devices) == 1 or chunks < 4 or caller_is_sharding:
        return None
    return Mesh(np.array(devices), ("columns",))
