"""Whether the library in memory is still the one that was imported.

A stage's name stands for its code only as long as nobody has replaced a function, a method or a
constant. So what each module and class held at import is recorded, and compared at each call.
"""

import functools
import hashlib
import importlib
import importlib.resources
import itertools
import operator
import sys
from collections.abc import Iterator, Mapping
from importlib.resources.abc import Traversable
from types import FunctionType
from typing import Any

import jax

_PACKAGE = "jaxchol._src"
_STATEFUL = (__name__, f"{_PACKAGE}.backend.cache")  # they rebind their names, and trace nothing
_ABSENT = object()

# Entered with `patches()`, it makes JAX trace again whatever it traced under other patches.
context = jax.make_user_context(())


class _Library:
    def __init__(self) -> None:
        files = dict(_files(importlib.resources.files(_PACKAGE), _PACKAGE))
        digest = hashlib.sha256(b"".join(file.read_bytes() for file in files.values()))
        self.source = digest.hexdigest() if files else None  # a frozen program shows no files
        for name in files:
            importlib.import_module(name)
        names = [name for name in sorted(sys.modules) if name.startswith(_PACKAGE + ".")]
        modules = [vars(sys.modules[name]) for name in names if name not in _STATEFUL]
        items = [item for module in modules for item in module.items() if not _is_special(item[0])]
        values = {id(value): value for _, value in items}.values()
        classes = [v for v in values if isinstance(v, type) and v.__module__.startswith("jaxchol")]
        tables = [v for v in values if type(v) is dict and v]  # an empty one is there to be filled
        self.classes = {cls: dict(vars(cls)) for cls in classes}
        self._spaces: list[tuple[Mapping, dict]] = [(vars(c), dict(vars(c))) for c in classes]
        self._spaces += [(space, dict(space)) for space in modules + tables]
        self._views = [space.values() for space, _ in self._spaces]
        self._last: tuple[list, tuple] = list(self._values()), ()
        self._replacements: dict[int, Any] = {}  # kept alive, lest their ids be used again

    def _values(self) -> Iterator:
        return itertools.chain.from_iterable(self._views)

    def patches(self) -> tuple:
        before, patches = self._last
        count = sum(map(len, self._views))
        if count != len(before) or not all(map(operator.is_, self._values(), before)):
            self._last = _, patches = list(self._values()), tuple(self._differences())
        return patches

    def _differences(self) -> Iterator[tuple]:
        for place, (space, original) in enumerate(self._spaces):
            are_same = map(operator.is_, space.values(), original.values())
            if len(space) == len(original) and all(are_same):
                continue
            for name in {**original, **space}:
                value = space.get(name, _ABSENT)
                is_bookkeeping = _is_special(name) and not callable(value)
                if value is not original.get(name, _ABSENT) and not is_bookkeeping:
                    self._replacements[id(value)] = value
                    yield place, name, id(value)


@functools.cache
def record() -> _Library:
    """Import all of the library, and take it as it is now for the original."""
    return _Library()


def source() -> str | None:
    """A digest of the library's files when it was imported, or None if they cannot be read."""
    return record().source


def patches() -> tuple:
    """Empty for the library as it was imported, and otherwise equal only for the same changes."""
    return record().patches()


def owns(cls: type) -> bool:
    """Whether the library defines this class."""
    return cls in record().classes


def overridden(cls: type) -> set[str]:
    """The library's methods that a subclass or a patch has replaced."""
    originals: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        originals |= record().classes.get(base, {})
    methods = {name: value for name, value in originals.items() if type(value) is FunctionType}
    return {n for n, method in methods.items() if not _is_special(n) and getattr(cls, n) != method}


def _is_special(name: Any) -> bool:
    return isinstance(name, str) and name.startswith("__")


def _files(folder: Traversable, package: str) -> Iterator[tuple[str, Traversable]]:
    """Each module's name and file, in a folder or a zip, as source or as bytecode."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        stem, _, suffix = entry.name.partition(".")
        if suffix in ("py", "pyc") and stem.isidentifier():
            yield f"{package}.{stem}".removesuffix(".__init__"), entry
        elif not suffix and stem != "__pycache__" and entry.is_dir():
            yield from _files(entry, f"{package}.{stem}")
