"""Frozen dataclasses that are pytrees. Arrays have no truth value, so they compare by identity."""

import dataclasses
from typing import Any, TypeVar, cast, dataclass_transform

import jax

Record = TypeVar("Record", bound=type)


def static(**options: Any) -> Any:
    """A field that is part of the pytree's structure, and so of what `jit` compiles for."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static,))
def pytree(cls: Record) -> Record:
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)
    return cast(Record, jax.tree_util.register_dataclass(frozen(cls)))
