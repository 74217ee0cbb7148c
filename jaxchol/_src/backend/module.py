"""What kernels and families are: frozen dataclasses whose fields are a pytree's parameters."""

import abc
import copy
import dataclasses
from typing import Any, ClassVar, Self, dataclass_transform

import jax
from jax import Array

from jaxchol._src.backend import edition
from jaxchol._src.backend.precision import PickledExactly
from jaxchol._src.inputs import checks


@dataclass_transform(eq_default=False, frozen_default=True)
class Module(PickledExactly, abc.ABC):
    """Makes each subclass a frozen dataclass and a pytree of its fields."""

    _positive: ClassVar[tuple[str, ...]] = ()  # the fields that must be above zero
    _signed: ClassVar[tuple[str, ...]] = ()  # those that a fit may take below zero
    _shrunk: ClassVar[tuple[str, ...]] = ()  # those that it shrinks towards zero
    _static: ClassVar[tuple[str, ...]] = ()  # those that are settings, and no parameters
    _limits: ClassVar[dict[str, tuple[float, float]]] = {}  # within which a fit keeps a scalar

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        edition.record(cls)

    def __post_init__(self) -> None:
        for name in self._positive:
            value = getattr(self, name)
            with jax.enable_x64(True):  # a parameter keeps its precision until it is used
                array = checks.positive(name, checks.floats(name, value))
            if not isinstance(value, Array):
                vars(self)[name] = array.item() if array.ndim == 0 else array

    def _with_positives(self) -> Self:
        return self._replace(**{n: checks.positive(n, getattr(self, n)) for n in self._positive})

    def _is_static(self, name: str) -> bool:
        """Whether a field is part of the pytree's structure rather than a parameter."""
        return name in self._static

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = [(f.name, getattr(self, f.name)) for f in dataclasses.fields(self)]  # type: ignore[arg-type]
        static = tuple(field for field in fields if self._is_static(field[0]))
        dynamic = {name: value for name, value in fields if not self._is_static(name)}
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in dynamic.items()]
        return children, (tuple(dynamic), static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        # No validation: gradients and optimiser states take the kernel's form too.
        names, static = structure
        module = object.__new__(cls)
        vars(module).update([*zip(names, children, strict=True), *static])
        return module

    def _replace(self, **changes: Any) -> Self:
        module = copy.copy(self)
        vars(module).update(changes)
        return module
