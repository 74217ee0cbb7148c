"""Arrays of which each host of a mesh holds only its own rows."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh

from jaxchol._src.backend.devices import Devices
from jaxchol._src.inputs.checks import is_traced

_WHOLE_CHUNKS = 128  # rows, so that no device needs to pad its part


def hosts_of(mesh: Devices) -> Mesh | None:
    """The caller's mesh, if it spans several processes."""
    is_wide = isinstance(mesh, Mesh) and mesh.is_multi_process
    return Mesh(mesh.devices, mesh.axis_names) if isinstance(mesh, Mesh) and is_wide else None


def on_this_host(mesh: Devices) -> Devices:
    hosts = hosts_of(mesh)
    return mesh if hosts is None else Mesh(np.array(hosts.local_devices), ("columns",))


def part_length(count: int, mesh: Mesh) -> int:
    return -(-count // (mesh.size * _WHOLE_CHUNKS)) * _WHOLE_CHUNKS


def shared(rows_of: Callable[[range], np.ndarray], count: int, width: int, mesh: Mesh) -> jax.Array:
    """A table of `count` rows and some padding, asking only for the rows of this host's devices."""
    length = part_length(count, mesh) * mesh.size
    sharding = jax.NamedSharding(mesh, jax.P(mesh.axis_names))

    def part(index: Any) -> np.ndarray:
        return rows_of(range(length)[index[0]])

    return jax.make_array_from_callback((length, width), sharding, part)


def is_shared(array: Any) -> bool:
    is_known = isinstance(array, jax.Array) and not is_traced(array)
    return is_known and not (array.is_fully_addressable or array.is_fully_replicated)


def gathered(array: Any) -> np.ndarray:
    """Every host must call this."""
    with jax.core.eval_context():
        return process_allgather(array, tiled=True)


def is_being_staged() -> bool:
    """Whether a `jit` or a loop is being traced, which cannot close over a shared array."""
    return is_traced(lax.iota(np.int32, 1))
