"""Kernels as JSON and arrays, for saving. Files outlive releases: only ever add to this format.

A kernel is described as `{"type": name, "settings": {...}, "parts": {...}}`. Settings are JSON
values. Each part is another kernel's description, or the key of an array. A kernel that holds a
user's code has the type "user", its class as "name", and its parts under their paths in the pytree.
Those that are text stand under "texts". Its code is never stored, and comes from a template.
"""

from collections.abc import Mapping

import jax
import numpy as np

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.anisotropic import Anisotropic
from jaxchol._src.kernels.base import Kernel, Product, Sum, is_code
from jaxchol._src.kernels.coregional import Coregional
from jaxchol._src.kernels.derivatives import Derivatives
from jaxchol._src.kernels.linear import Linear
from jaxchol._src.kernels.matern import Matern
from jaxchol._src.kernels.nonstationary import Nonstationary
from jaxchol._src.kernels.on_columns import OnColumns
from jaxchol._src.kernels.periodic import Periodic
from jaxchol._src.kernels.space_time import SpaceTime
from jaxchol._src.kernels.sphere import Sphere
from jaxchol._src.kernels.squared_exponential import SquaredExponential
from jaxchol._src.models.storage.archive import Json

# Each name in a file, with its class and the constructor's arguments.
_BUILT_IN: dict[str, tuple[type[Kernel], tuple[str, ...]]] = {
    "Matern": (Matern, ("nu", "lengthscale", "variance", "free_nu")),
    "SquaredExponential": (SquaredExponential, ("lengthscale", "variance")),
    "Sum": (Sum, ("left", "right")),
    "Product": (Product, ("left", "right")),
    "Anisotropic": (Anisotropic, ("kernel", "stretch")),
    "Sphere": (Sphere, ("kernel", "radius")),
    "SpaceTime": (SpaceTime, ("kernel", "timescale")),
    "Periodic": (Periodic, ("period", "lengthscale", "variance")),
    "Linear": (Linear, ("variance",)),
    "OnColumns": (OnColumns, ("kernel", "columns")),
    "Coregional": (Coregional, ("kernel", "outputs", "ratios", "mixing")),
    "Nonstationary": (Nonstationary, ("kernel", "centres", "covariates", "log_range", "log_sd")),
    "Derivatives": (Derivatives, ("kernel",)),
}
_USER = "user"

Parts = dict[str, ArrayLike]  # arrays and kernels, by their paths


def describe(kernel: Kernel) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    """A description that `json` can write, and the arrays it names, all as `kernel.*`."""
    arrays: dict[str, np.ndarray] = {}

    def visit(part: ArrayLike | Kernel, key: str) -> Json:
        if not isinstance(part, Kernel):
            arrays[key] = np.asarray(part)
            if arrays[key].dtype.kind not in "fiub":
                raise ValueError(f"{key} cannot be saved: it is {part!r}, not an array of numbers.")
            return key
        for name, (cls, fields) in _BUILT_IN.items():
            if type(part) is cls:
                settings = {f: getattr(part, f) for f in fields if part._is_static(f)}
                parts = {f: getattr(part, f) for f in fields if f not in settings}
                head = {"type": name, "settings": settings}
                break
        else:
            head = {"type": _USER, "name": type(part).__name__, "settings": _settings(part)}
            parts = _parts(part)[0]
            if texts := {name: text for name, text in parts.items() if isinstance(text, str)}:
                head["texts"] = texts
            parts = _stored(parts)
        return head | {"parts": {name: visit(p, f"{key}.{name}") for name, p in parts.items()}}

    return visit(kernel, "kernel"), arrays


def rebuild(
    description: dict[str, Json], arrays: Mapping[str, np.ndarray], template: Kernel | None = None
) -> Kernel:
    """The kernel that was described. A template lends its code, and none of its values."""
    if template is not None and not isinstance(template, Kernel):
        raise ValueError(f"kernel must be a jaxchol kernel, but is {template!r}.")
    try:
        return _rebuilt(description, arrays, template, "kernel")
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"The saved kernel is damaged ({error!r}). Save it again.") from error


def _rebuilt(
    node: Json, arrays: Mapping[str, np.ndarray], template: Kernel | None, where: str
) -> Kernel:
    is_user = node["type"] == _USER
    name = node["name"] if is_user else node["type"]
    if not is_user and name not in _BUILT_IN:
        raise ValueError(f"The saved {where} is a {name}, which is unknown here. Upgrade jaxchol.")
    if is_user and template is None:
        raise ValueError(
            f"The saved {where} is a {name}, whose code is not in the file. Pass a kernel built "
            "like the saved one as kernel=; its values will be replaced by the saved ones."
        )
    if template is not None and type(template).__name__ != name:
        raise _mismatch(where, f"is a {name}", f"a {type(template).__name__}")
    if is_user and template and (settings := _settings(template)) != node["settings"]:
        raise _mismatch(where, f"holds {node['settings']}", str(settings))
    lent, structure = ({}, None) if template is None else _parts(template)
    if is_user and set(stored := _stored(lent)) != set(node["parts"]):
        raise _mismatch(where, f"has the parameters {list(node['parts'])}", str(list(stored)))

    parts: Parts = {name: text for name, text in node.get("texts", {}).items() if name in lent}
    for field, part in node["parts"].items():
        like: ArrayLike = lent.get(field)
        path = f"{where}.{field}"
        if not isinstance(part, str):
            parts[field] = _rebuilt(part, arrays, like, path)
            continue
        parts[field] = np.asarray(arrays[part])
        if is_user and (isinstance(like, Kernel) or np.shape(like) != parts[field].shape):
            passed = "a kernel" if isinstance(like, Kernel) else f"shape {np.shape(like)}"
            raise _mismatch(path, f"has shape {parts[field].shape}", passed)
    if is_user:
        return jax.tree.unflatten(structure, list((lent | parts).values()))
    cls, fields = _BUILT_IN[name]
    arguments = node["settings"] | parts
    if unknown := set(arguments) - set(fields):
        raise ValueError(f"The saved {where} has {sorted(unknown)}, unknown here. Upgrade jaxchol.")
    return cls(**{field: arguments[field] for field in fields})


def _parts(kernel: Kernel) -> tuple[Parts, jax.tree_util.PyTreeDef]:
    """The arrays and kernels directly inside a kernel, by path, and how they fit together."""
    parts, structure = jax.tree.flatten_with_path(
        kernel, is_leaf=lambda part: isinstance(part, Kernel) and part is not kernel
    )
    named = {jax.tree_util.keystr(path, simple=True, separator="."): part for path, part in parts}
    if len(named) < len(parts):
        raise ValueError(
            f"Two parameters of {type(kernel).__name__} have the same dotted path. Rename one."
        )
    return named, structure


def _stored(parts: Parts) -> Parts:
    """Without the leaves that a template lends, such as a network's activations."""
    return {name: part for name, part in parts.items() if not is_code(part)}


def _settings(kernel: Kernel) -> dict[str, Json]:
    """Settings that a user's subclass inherits, such as nu. A template must agree on them."""
    static = {name: value for name, value in vars(kernel).items() if kernel._is_static(name)}
    return {name: value for name, value in static.items() if isinstance(value, int | float)}


def _mismatch(where: str, saved: str, passed: str) -> ValueError:
    return ValueError(
        f"The saved {where} {saved}, but the kernel passed has {passed} there. "
        "Pass a kernel built like the saved one."
    )
