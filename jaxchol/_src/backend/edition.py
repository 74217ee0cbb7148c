"""Tell the library's code from the user's, who may subclass or patch a kernel or a family.

Shortcuts and kept programs hold only for the library's own methods.
"""

import hashlib
from pathlib import Path
from types import FunctionType

# Read at import, since an upgrade may replace the files while the process runs.
_FILES = sorted(Path(__file__).parents[2].rglob("*.py"))
# None where there are no files to read, as in a zip or a frozen program.
SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest() if _FILES else None

_METHODS: dict[type, dict[str, FunctionType]] = {}


def owns(cls: type) -> bool:
    """Whether the library defines this class."""
    return cls.__module__.partition(".")[0] == "jaxchol"


def record(cls: type) -> None:
    """Remember the methods of a class that has just been defined, if it is the library's."""
    if owns(cls):
        plain = (item for item in vars(cls).items() if not item[0].startswith("__"))
        _METHODS[cls] = {name: value for name, value in plain if type(value) is FunctionType}


def overridden(cls: type) -> set[str]:
    """The library's methods that a subclass or a patch has replaced."""
    originals: dict[str, FunctionType] = {}
    for base in reversed(cls.__mro__):
        originals |= _METHODS.get(base, {})
    return {name for name, method in originals.items() if getattr(cls, name) != method}
