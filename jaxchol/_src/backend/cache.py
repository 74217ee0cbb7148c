"""Keep compiled stages for later processes.

JAX's own cache knows a program by its text, and writing that text is half of a first call. Here a
program is known by all that determines it, without tracing. That is certain only for the library's
own code, so nothing else is kept.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jax.tree_util import Partial, PyTreeDef

from jaxchol._src.backend import edition, store

_folder: Path | None = None
_is_chosen = False


class _ForeignError(Exception):
    """A call depends on code that may differ in the next process."""


def choose(cache: bool | str | os.PathLike | None) -> None:
    """Follow the argument of `setup`."""
    global _folder, _is_chosen
    if cache is None and _is_chosen:
        return
    if cache is None or isinstance(cache, bool):
        _folder = None if cache is False else store.usual_folder()
    elif isinstance(cache, str | os.PathLike) and os.fspath(cache):
        _folder = Path(cache).expanduser().absolute()
    else:
        raise ValueError(f"cache must be True, False or a folder, but is {cache!r}.")
    _is_chosen = True


def key_of(stage: Hashable, arguments: Any) -> str | None:
    """All that a direct call's program depends on, or None if it is not to be kept."""
    settings = jax.config.values
    if (
        _folder is None
        or edition.SOURCE is None
        or not settings["jax_enable_compilation_cache"]
        or settings["jax_compilation_cache_dir"] is not None
        or settings["jax_disable_jit"]
        or jax.process_count() > 1
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return None
    leaves, structure = jax.tree.flatten(arguments)
    places = [isinstance(leaf, jax.Array) and leaf.committed and leaf.sharding for leaf in leaves]
    call = _call_text(stage, structure)
    if call is None:
        return None
    machine = _installation(), jax.device_count(), os.environ.get("XLA_FLAGS")
    whole = repr((call, [*map(jax.typeof, leaves)], places, machine, sorted(settings.items())))
    return hashlib.sha256(whole.encode()).hexdigest()


def load(key: str, arguments: tuple) -> Compiled | None:
    content = store.read(_folder, key) if _folder else None
    if content is None:
        return None
    with contextlib.suppress(Exception):  # whatever is wrong with it, compiling will do
        program, outputs, places = pickle.loads(content)
        inputs = jax.tree.structure((arguments, {}))
        devices = [jax.devices()[place] for place in places]
        return deserialize_and_load(program, inputs, outputs, execution_devices=devices)
    return None


def compile_and_keep(key: str, lowered: Lowered) -> Compiled:
    program = lowered.compile()
    if not _folder:
        return program
    with contextlib.suppress(Exception):
        code, _, outputs = serialize(program)
        devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
        places = [jax.devices().index(device) for device in devices]
        # JAX loads LAPACK only when it writes a call of it, so a kept call would crash.
        if b"lapack_" not in code:
            store.write(_folder, key, pickle.dumps((code, outputs, places)))
    return program


@functools.lru_cache(256)
def _call_text(stage: Hashable, structure: PyTreeDef) -> str | None:
    try:
        return repr(_described((stage, structure)))
    except _ForeignError:
        return None


def _described(value: Any) -> Any:
    """A form whose `repr` is the same in every process, and differs where the program could."""
    if type(value) in (type(None), bool, int, float, str, bytes) or isinstance(value, np.dtype):
        return value
    if isinstance(value, type):
        if value is not Partial and value.__module__ != "builtins" and not edition.owns(value):
            raise _ForeignError
        return value.__module__, value.__qualname__
    if isinstance(value, tuple | list):
        return _described(type(value)), *map(_described, value)
    if isinstance(value, PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, jax.sharding.Mesh):
        return repr(value), value.device_ids.tolist()
    if (fingerprint := getattr(value, "lasting_fingerprint", None)) is not None:
        return _described(fingerprint)
    raise _ForeignError


@functools.cache
def _installation() -> str:
    processor = platform.node()  # compiled code may need every feature of its processor
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        found = re.findall(r"(?m)^(?:model name|flags|Features)\b.*", file.read(2**14))
        processor = "".join(found[:2]) or processor
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version, platform.libc_ver()
    return repr((edition.SOURCE, __file__, processor, versions))
