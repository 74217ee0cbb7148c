"""Gaussian processes on large data, by sparse Cholesky factors with conditional selection."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from jaxchol import families as families
    from jaxchol._api import *  # noqa: F403
else:
    # JAX loads with the first name used, so that `jaxchol --help` need not wait for it.
    def __getattr__(name: str) -> _typing.Any:
        if name == "families":
            return _importlib.import_module("jaxchol.families")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jaxchol._api")
            if name == "__all__" or name in api._NAMES:
                return getattr(api, "_NAMES" if name == "__all__" else name)
        raise AttributeError(f"module 'jaxchol' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
