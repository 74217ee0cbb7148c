"""Run a function over many columns, in cache-sized chunks and across devices.

`columns` is a pytree of arrays with a row for each column, and -1 pads the last chunk. Call these
in a `compiled` function, with its `mesh`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxchol._src.backend import fusing
from jaxchol._src.backend.control_flow import scan
from jaxchol._src.backend.derivatives import with_derivatives_of
from jaxchol._src.backend.devices import Devices, Spread, lapack_can_hang
from jaxchol._src.backend.padding import pad_rows

Work = Callable[[Any, Any], Any]  # of what all columns share, and of one column or a chunk

_LEAST_CHUNKS_TO_SPREAD = 4
_CACHE_BYTES = 2**19
VECTOR = 16  # the numbers in one step of an unrolled vector loop


def chunk_size(numbers_per_column: int, most: int = 128) -> int:
    """How many columns to vectorise over, so that their float64 work arrays stay in cache."""
    fitting = max(_CACHE_BYTES // (8 * max(numbers_per_column, 1)), 1)
    return min(most, 2 ** (fitting.bit_length() - 1))


def map_columns(
    function: Work,
    shared: Any,
    columns: Any,
    chunk: int,
    mesh: Devices,
    by_chunks: Callable[[Any, Any], Any] | None = None,
) -> Any:
    """Stack `function(shared, column)`, in loops that are each one kernel where they can be.

    Elsewhere, and for derivatives, it runs on a chunk at a time under `vmap`. An equal
    `by_chunks(shared, columns)` may stand in for that.
    """
    function = jax.jit(function)  # traced once for all its uses

    def mapped(shared: Any, columns: Any) -> Any:
        on_chunk = jax.checkpoint(jax.vmap(function, (None, 0)))
        return map_chunks(on_chunk, shared, columns, chunk, mesh)

    def loop(arguments: tuple) -> Any:
        return lax.map(functools.partial(function, arguments[0]), arguments[1])

    def in_kernels(shared: Any, columns: Any) -> Any:
        return map_chunks(lambda *a: fusing.as_one_kernel(loop, a), shared, columns, chunk, mesh)

    if not fusing.can_fuse(function, shared, jax.tree.map(lambda a: a[0], columns)):
        return (by_chunks or mapped)(shared, columns)
    return with_derivatives_of(by_chunks or mapped, _folding(in_kernels))(shared, columns)


def _folding(function: Work) -> Work:
    """Under a caller's `vmap`, make the batch further columns if it shares all the rest."""
    folding = custom_vmap(function)

    @folding.def_vmap
    def batched(size: int, is_batched: list, shared: Any, columns: Any) -> tuple[Any, Any]:
        def joined(has_batch: bool, array: Array) -> Array:
            return lax.collapse(array if has_batch else lax.broadcast(array, (size,)), 0, 2)

        if any(jax.tree.leaves(is_batched[0])):
            results = fusing.each_of_batch(folding, size, is_batched, [shared, columns])
        else:
            columns = jax.tree.map(joined, is_batched[1], columns)
            results = folding(shared, columns)
            results = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return folding


def map_chunks(
    function: Work, shared: Any, columns: Any, chunk: int, mesh: Devices, in_runs: bool = False
) -> Any:
    """Join the results of `function(shared, chunk of columns)` along their first axis.

    Devices take chunks in turn, since the cost drifts along the columns and ends in padding. If
    they take them `in_runs` instead, large results need no further copy, and keep their padding.
    """
    length = None if in_runs else len(jax.tree.leaves(columns)[0])

    def on_device(shared: Any, chunks: Any) -> Any:
        return lax.map(lambda part: function(shared, part), chunks)

    results = _on_devices(on_device, shared, columns, chunk, mesh, in_runs)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:length], results)


def sum_chunks(
    add: Callable,
    zero: Any,
    shared: Any,
    columns: Any,
    chunk: int,
    mesh: Devices,
    in_runs: bool = False,
) -> Any:
    """Accumulate `total = add(total, shared, chunk of columns)` from `zero`."""

    def on_device(arguments: Any, chunks: Any) -> Any:
        zero, shared = arguments
        total, _ = scan(lambda total, part: (add(total, shared, part), None), zero, chunks)
        return jax.tree.map(lambda a: a[None, None], total)

    # Where hosts share the columns, each device takes the run that it already holds.
    in_runs |= isinstance(mesh, Spread) and mesh.mesh is not None and mesh.mesh.is_multi_process
    totals = _on_devices(on_device, (zero, shared), columns, chunk, mesh, in_runs)
    return jax.tree.map(lambda a: a.sum(axis=(0, 1)), totals)


def _on_devices(
    function: Work, shared: Any, columns: Any, chunk: int, spread: Devices, in_runs: bool
) -> Any:
    assert isinstance(spread, Spread)
    length = len(jax.tree.leaves(columns)[0])
    chunk = min(chunk, max(length, 1))
    pays = spread.requested or -(-length // chunk) >= _LEAST_CHUNKS_TO_SPREAD
    mesh = spread.mesh if pays else None
    width = chunk * (1 if mesh is None else mesh.size)
    total, size = length + -length % width, chunk if in_runs else width

    def split(array: Array) -> Array:
        if in_runs and len(array) < total:  # devices would pass a pad's rows to each other
            array = jnp.asarray(array).at[jnp.arange(total)].get(mode="fill", fill_value=-1)
        array = pad_rows(array, total, -1)
        return jnp.reshape(array, (total // size, size, *array.shape[1:]))

    chunks = jax.tree.map(split, columns)
    if mesh is None:
        return function(shared, chunks)
    whole, along = jax.P(), jax.P(mesh.axis_names) if in_runs else jax.P(None, mesh.axis_names)
    specs: dict = {"in_specs": (whole, along), "out_specs": along}
    function = jax.shard_map(function, mesh=mesh, check_vma=False, **specs)
    if mesh.size > 1 and lapack_can_hang() and fusing.calls_lapack(function, shared, chunks):
        raise ValueError(
            "The kernel calls LAPACK (a Cholesky factor, a solve or a determinant), which hangs "
            "this JAX when every thread runs a device. Call jaxchol.setup() before JAX starts, or "
            "drop mesh."
        )
    results = function(shared, chunks)
    if mesh.is_multi_process:  # every host goes on with the whole result
        return lax.with_sharding_constraint(results, jax.NamedSharding(mesh, whole))
    return results
