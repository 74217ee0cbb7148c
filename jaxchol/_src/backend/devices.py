"""Which devices a call runs on."""

import os
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxchol._src.backend.cache import choose as choose_cache
from jaxchol._src.backend.cores import usable_cores, visible_cores
from jaxchol._src.inputs import checks

# In JAX 0.10 a batched LAPACK call holds one of XLA's threads while it waits for others, for ever
# if every thread is running a device. 0.12 does not. See tests/backend/test_workarounds.py.
_LAPACK_WAITS = jax.__version_info__ < (0, 12)
_THREAD_SETTINGS = ("PJRT_NPROC", "NPROC")  # XLA sizes its pool by the first that is set


class Spread(NamedTuple):
    """The devices chosen for a call. Without a mesh it runs where JAX puts it."""

    mesh: Mesh | None
    requested: bool = False


Devices = Mesh | Spread | None  # the caller's `mesh`, or the choice made from it


def setup(devices: int | None = None, *, cache: bool | str | os.PathLike | None = None) -> None:
    """Switch JAX to float64, give it one CPU device a core, and keep compiled code on disk.

    Call it before JAX computes anything. Without it jaxchol runs on about one core, and the pure
    functions in float32. On JAX 0.10 it also raises the environment's PJRT_NPROC, to give XLA spare
    threads. Unless JAX has been given a precision for matrix products, it asks for the highest,
    since a GPU would round float32 to 10 bits. Calling it again does no harm.

    Args:
        devices: How many CPU devices. By default a count that JAX was already told is kept, and
            otherwise there is one for each core, within a container's CPU quota.
        cache: A folder for up to 256 MB of jaxchol's compiled code, or False for none. By default
            an earlier choice is kept, and the first is True: the user's cache folder. It is not
            used while JAX's own compilation cache has a folder or is switched off.

    >>> jc.setup()
    >>> jnp.zeros(1).dtype
    dtype('float64')
    """
    choose_cache(cache)
    jax.config.update("jax_enable_x64", True)
    # Only this setting reaches the rules of derivatives, which JAX traces after a stage has ended.
    if jax.config.values["jax_default_matmul_precision"] is None:
        jax.config.update("jax_default_matmul_precision", "highest")
    told = _told_count() if devices is None else 0
    wanted = (told or usable_cores()) if devices is None else checks.count("devices", devices, 1)
    if not _has_started():
        jax.config.update("jax_num_cpu_devices", wanted)
        if _LAPACK_WAITS and wanted > 1:
            os.environ[_THREAD_SETTINGS[0]] = str(max(_threads(), 2 * wanted))
    elif jax.default_backend() == "cpu" and (
        jax.local_device_count() != wanted or lapack_can_hang()
    ):
        warnings.warn(
            "JAX has already started, so setup() turned on float64 but could not set the "
            "number of devices. Call it straight after the imports to use every core.",
            stacklevel=2,
        )


def _has_started() -> bool:
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", count + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _told_count() -> int:
    """The number of CPU devices that JAX has been asked for, or 0."""
    flags = re.findall(r"host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    count = jax.config.values["jax_num_cpu_devices"]
    return count if count > 0 else int(flags[-1]) if flags else 0


def _threads() -> int:
    settings = (os.environ.get(name, "") for name in _THREAD_SETTINGS)
    return next((int(setting) for setting in settings if setting.isdigit()), visible_cores())


def lapack_can_hang() -> bool:
    """Whether a batched LAPACK call could hang in a program that runs on every device."""
    fills_the_threads = _LAPACK_WAITS and 1 < jax.local_device_count() >= _threads()
    return fills_the_threads and jax.default_backend() == "cpu"


def chosen(mesh: Devices, arguments: Any, outermost: bool) -> Spread:
    """The caller's mesh, or else all local devices unless the caller places arrays itself."""
    if isinstance(mesh, Spread):
        return mesh
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh or None, but is {mesh!r}.")
        return Spread(Mesh(mesh.devices, mesh.axis_names), requested=True)  # with automatic axes
    if jax.local_device_count() == 1 or lapack_can_hang():
        return Spread(None)
    everywhere = Mesh(np.array(jax.local_devices()), ("columns",))
    parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Partial))
    is_placed = (
        any(getattr(part.func, "is_placed", False) for part in parts if isinstance(part, Partial))
        or any(other != everywhere.abstract_mesh for other in _meshes(arrays))
        or jax.config.values["jax_default_device"] is not None
        # A tracer does not tell whether its array is committed, so any that is could be this one.
        or _any_on_one_device(arrays if outermost else jax.live_arrays())
    )
    return Spread(None if is_placed else everywhere)


def _meshes(arguments: Any) -> list:
    """The caller's: that of its context, and those in the types of its arrays."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)
    return [mesh for mesh in meshes if not mesh.empty]


def untyped(function: Callable, arguments: Any) -> Callable:
    """The function, spared the sharding types that an explicit mesh demands of each operation."""
    for mesh in _meshes(arguments):
        if mesh.explicit_axes:
            return jax.sharding.auto_axes(function, out_sharding=jax.NamedSharding(mesh, jax.P()))
    return function


def _any_on_one_device(arrays: Iterable[jax.Array]) -> bool:
    """Whether an array is committed to one device, which bars its programs from the others."""
    committed = [array for array in arrays if array.committed]
    alone = [array for array in committed if len(array.devices()) == 1]
    if not alone:
        return False
    wide = [array for array in committed if len(array.devices()) > 1]
    shards = {s.data.unsafe_buffer_pointer() for array in wide for s in array.addressable_shards}
    return any(array.unsafe_buffer_pointer() not in shards for array in alone)
