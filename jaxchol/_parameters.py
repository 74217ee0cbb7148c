"""Map a kernel and its noise to the unconstrained vector that an optimiser moves."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._checks import ArrayLike
from jaxchol._kernel import Kernel

_RANGE = math.log(1e9)  # how far a positive parameter may move from its start, either way


def named(kernel: Kernel, noise: ArrayLike) -> dict[str, np.ndarray]:
    """The parameters in the order of the leaves, with names such as "left.variance"."""
    paths = jax.tree.leaves_with_path(kernel)
    full = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
    wrappers = ("kernel", "parameters")
    names = [".".join(p for p in name.split(".") if p not in wrappers) or name for name in full]
    if len({*names, "noise", "mean", "coefficients"}) < len(names) + 3:
        names = [f"kernel.{name}" for name in full]
    values = (np.asarray(leaf, float) for leaf in jax.tree.leaves((kernel, noise)))
    return dict(zip([*names, "noise"], values, strict=True))


class Layout(NamedTuple):
    """The static part of a `Space`."""

    structure: Any
    kinds: tuple[str, ...]  # for each leaf: "fixed", "positive" or "signed"

    def unpack(self, start: list[Any], vector: Array) -> tuple[Kernel, Array]:
        leaves = []
        for leaf, kind in zip(start, self.kinds, strict=True):
            if kind != "fixed":
                step, vector = vector[: leaf.size].reshape(leaf.shape), vector[leaf.size :]
                bounded = jnp.clip(step, -_RANGE, _RANGE)
                leaf = leaf * jnp.exp(bounded) if kind == "positive" else leaf + step
            leaves.append(leaf)
        return jax.tree.unflatten(self.structure, leaves)


class Space:
    """Zero is the start. Positive parameters move by factors, so the vector has no units."""

    def __init__(self, kernel: Kernel, noise: float, fixed: Mapping[str, ArrayLike]) -> None:
        self.start = named(kernel, noise)
        for name, value in fixed.items():
            if name not in self.start:
                raise ValueError(
                    f"fixed names {name!r}, but the parameters are {[*self.start, 'mean']}."
                )
            if np.shape(value) != self.start[name].shape:
                raise ValueError(
                    f"fixed[{name!r}] must have shape {self.start[name].shape}, as in the kernel, "
                    f"but has shape {np.shape(value)}."
                )
            self.start[name] = np.asarray(value, float)
        signed = [*(_is_signed(kernel, p) for p, _ in jax.tree.leaves_with_path(kernel)), False]
        kinds = [
            "fixed" if name in fixed else "signed" if sign or (value <= 0).any() else "positive"
            for (name, value), sign in zip(self.start.items(), signed, strict=True)
        ]
        self.layout = Layout(jax.tree.structure((kernel, noise)), tuple(kinds))
        self.free = {
            n: v for (n, v), k in zip(self.start.items(), kinds, strict=True) if k != "fixed"
        }
        sizes = [value.size for value in self.free.values()]
        self.is_positive = np.repeat([k == "positive" for k in kinds if k != "fixed"], sizes) > 0

    def unpack(self, vector: np.ndarray) -> tuple[Kernel, float]:
        """The kernel and noise, holding plain numbers and NumPy arrays."""
        tree = jax.device_get(_unpack(self.layout, list(self.start.values()), vector))
        return jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf.item(), tree)

    def standard_errors(self, vector: np.ndarray, hessian: np.ndarray) -> dict[str, Any]:
        """By the delta method from the observed information; infinite where it is flat."""
        errors = np.full(len(vector), np.inf)
        curved = (np.diag(hessian) > 1e-2) & ~(self.is_positive & (np.abs(vector) >= _RANGE))
        values, vectors = np.linalg.eigh(hessian[np.ix_(curved, curved)])
        errors[curved] = np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-9)))
        errors[errors > 10] = np.inf
        estimates, result = named(*self.unpack(vector)), {}
        positive = self.is_positive
        for name, start in self.free.items():
            error = errors[: start.size].reshape(start.shape) * (
                estimates[name] if positive[0] else 1
            )
            result[name] = error if start.ndim else float(error)
            errors, positive = errors[start.size :], positive[start.size :]
        return result


_unpack = jax.jit(Layout.unpack, static_argnums=0)


def _is_signed(kernel: Kernel, path: tuple) -> bool:
    """Whether the kernel that owns the leaf at `path` declares that it may change sign."""
    owner: Any = kernel
    for key in path:
        if not isinstance(owner, Kernel):
            break
        if key.name in getattr(owner, "_signed", ()):
            return True
        owner = getattr(owner, key.name)
    return False
