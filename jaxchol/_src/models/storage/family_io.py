"""Families as JSON and arrays, for saving. Files outlive releases: only ever add to this format.

A family is `{"type": name, "settings": {...}, "parts": [keys of its arrays]}`. One of the user's
has the type "user" and its class as "name", and its code comes from a template. The settings are
the fields that are not estimated, such as the link.
"""

import enum
from collections.abc import Mapping

import jax
import numpy as np

from jaxchol._src.backend.closures import is_real, split
from jaxchol._src.families.base import Family
from jaxchol._src.families.names import BUILT_IN
from jaxchol._src.models.storage.archive import Json

_NAMES = {cls: name for name, cls in BUILT_IN.items()}


def describe(family: Family) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    """`family` holds its parameters alone."""
    arrays = _arrays(family)
    fields = {n: v for n, v in vars(family).items() if n != family._known and not is_real(v)}
    plain = str | bool | None | np.ndarray | jax.Array
    fields = {n: v for n, v in fields.items() if not isinstance(v, enum.Enum)}
    settings = {n: np.asarray(v).tolist() for n, v in fields.items() if isinstance(v, plain)}
    head = {"type": _NAMES.get(type(family), "user"), "name": type(family).__name__}
    return head | {"settings": settings, "parts": list(arrays), "others": _others(family)}, arrays


def _others(family: Family) -> dict[str, str]:
    """Fields that JSON would not give back, on which a template must agree."""
    fields = ((n, v) for n, v in vars(family).items() if isinstance(v, tuple | list | enum.Enum))
    leaves = ((n, v, jax.tree.leaves(v)) for n, v in fields)
    return {n: repr(v) for n, v, own in leaves if not any(is_real(a) or callable(a) for a in own)}


def _arrays(family: Family) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(family)
    return {f"family{jax.tree_util.keystr(p)}": np.asarray(a) for p, a in leaves if is_real(a)}


def rebuild(
    description: dict[str, Json], arrays: Mapping[str, np.ndarray], template: Family | None
) -> Family:
    name, keys = description["name"], description["parts"]
    if description["type"] != "user":
        if description["type"] not in BUILT_IN:
            raise ValueError(f"The saved family {name} is unknown here. Upgrade jaxchol.")
        cls = BUILT_IN[description["type"]]
        template = cls(**description["settings"], **({cls._known: 0.0} if cls._known else {}))
    if not isinstance(template, Family):
        raise ValueError(
            f"The saved family is a {name}, whose code is not in the file. Pass one built like it "
            "as family=; its values will be replaced by the saved ones."
        )
    template = template._parameters()
    shapes = [(key, array.shape) for key, array in _arrays(template).items()]
    if (type(template).__name__, shapes) != (name, [(key, arrays[key].shape) for key in keys]):
        raise ValueError(
            f"The saved family is a {name} with {keys}, but the one passed is {template}. "
            "Pass a family built like the saved one."
        )
    if (others := description.get("others", _others(template))) != _others(template):
        raise ValueError(f"The saved {name} has {others}. Pass a family built like that.")
    for setting, value in description["settings"].items():
        template = template._replace(**{setting: np.array(value) if type(value) is list else value})
    values = [arrays[key] if arrays[key].ndim else arrays[key].item() for key in keys]
    return split(template)[1](values)
