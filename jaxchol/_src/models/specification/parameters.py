"""Map a kernel and a family to the unconstrained vector that an optimiser moves."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxchol._src.backend.closures import closed, is_real, split
from jaxchol._src.backend.module import Module
from jaxchol._src.backend.padding import array_library
from jaxchol._src.families.base import Family, is_built_in
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, typical_variance

_RANGE = math.log(1e13)  # how far a positive parameter may move from its start, either way
_MARGIN = 0.01

StandardErrors = dict[str, float | np.ndarray]  # by name, each in the shape of its estimate


def named(kernel: Kernel, family: Family) -> dict[str, np.ndarray]:
    """The parameters in the order of the leaves, with names such as "left.variance"."""
    full, others = _names(kernel), _names(family)
    wrappers = ("kernel", "parameters")
    names = [".".join(p for p in name.split(".") if p not in wrappers) or name for name in full]
    reserved = {*others, "noise", "mean", "coefficients"}
    if len({*names, *reserved}) < len(names) + len(reserved):
        names = [f"kernel.{name}" for name in full]
    others = [f"family.{name}" if name in ("mean", "coefficients") else name for name in others]
    values = (np.asarray(leaf, float) for leaf in split((kernel, family))[0])
    return dict(zip([*names, *others], values, strict=True))


def _names(tree: Module) -> list[str]:
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in _paths(tree)]


def _paths(tree: Module) -> list[tuple]:
    return [path for path, leaf in jax.tree.leaves_with_path(tree) if is_real(leaf)]


class _Range(NamedTuple):
    """How a free leaf moves: by a factor exp(step), or by adding the step."""

    positive: bool
    low: float
    high: float


_SIGNED = _Range(False, -math.inf, math.inf)


class ParameterSpace:
    """Zero is the start. Positive parameters move by factors, so the vector has no units.

    The vector has the kernel's `kernel_size` entries and then the family's, `size` in all.
    """

    def __init__(self, kernel: Kernel, family: Family, fixed: Mapping[str, ArrayLike]) -> None:
        self.start = named(kernel, family)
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
        places = [(root, path) for root in (kernel, family) for path in _paths(root)]
        owned = zip(self.start.items(), places, strict=True)
        self.free = {name: _range_of(*place, a) for (name, a), place in owned if name not in fixed}
        self._joined = split((kernel, family))[1]
        sizes = [self.start[name].size for name in self.free]
        table = np.repeat(np.reshape([*self.free.values()], (-1, 3)), sizes, axis=0)
        self.size = sum(sizes)
        of_kernel = [*self.start][: len(_paths(kernel))]
        self.kernel_size = sum(self.start[name].size for name in of_kernel if name in self.free)
        self.origin, self.bounds = np.zeros(len(table)), (table[:, 1], table[:, 2])

    def limit_variances(self, factor: float) -> None:
        """Let none grow by more than this factor."""
        names = [name for name in self.free for _ in range(self.start[name].size)]
        places = np.flatnonzero([name.endswith(("variance", "variances")) for name in names])
        self.bounds[1][places] = self.bounds[1][places].clip(max=np.log(max(factor, 1)))

    def _moved(self, start: list, vector: ArrayLike) -> list:
        xp, leaves = array_library(vector), []
        for leaf, moves in zip(start, map(self.free.get, self.start), strict=True):
            if moves is not None:
                step, vector = vector[: leaf.size].reshape(leaf.shape), vector[leaf.size :]
                leaf = leaf * xp.exp(step) if moves.positive else leaf + step
            leaves.append(leaf)
        return leaves

    def unpack(self, vector: np.ndarray) -> tuple[Kernel, Family]:
        """With no noise floor, in plain numbers and NumPy arrays."""
        leaves = self._moved(list(self.start.values()), vector)
        return self._joined([leaf if leaf.ndim else leaf.item() for leaf in leaves])

    def builder(self, x: np.ndarray, noise: Callable[[Family], ArrayLike]) -> Partial:
        """A pytree that gives a vector's checked kernel, `noise(family)` and the variance."""

        def build(start: list, vector: Array) -> tuple[Kernel, ArrayLike, Array]:
            kernel, family = self._joined(self._moved(start, vector))
            kernel = kernel._checked(x[:1])
            return kernel, noise(family), typical_variance(kernel, x)

        return closed(build, list(self.start.values()), self.origin, is_own=True)

    def of_family(self, function: Callable, count: int) -> Partial:
        """A pytree that gives `function(family, *numbers)`, of a vector and `count` numbers."""

        def call(start: list, vector: Array, *numbers: Array) -> Array:
            return function(self._joined(self._moved(start, vector))[1]._with_positives(), *numbers)

        start, is_own = list(self.start.values()), is_built_in(self.unpack(self.origin)[1])
        return closed(call, start, self.origin, *np.zeros(count), is_own=is_own)

    def vector_of(self, kernel: Kernel, family: Family) -> np.ndarray:
        """Where the free parameters have these values."""
        values, steps = named(kernel, family), []
        for name, moves in self.free.items():
            value, start = values[name].ravel(), self.start[name].ravel()
            steps.append(np.log(value / start) if moves.positive else value - start)
        return np.concatenate([*steps, np.zeros(0)]).clip(*self.bounds)

    def standard_errors(self, vector: np.ndarray, information: np.ndarray | None) -> StandardErrors:
        """By the delta method: infinite where the data say nothing, and NaN without information."""
        errors = np.full(len(vector), np.nan if information is None else np.inf)
        if information is not None:
            is_inside = (self.bounds[0] + _MARGIN < vector) & (vector < self.bounds[1] - _MARGIN)
            curved = (np.diag(information) > 1e-2) & is_inside
            values, vectors = np.linalg.eigh(information[np.ix_(curved, curved)])
            errors[curved] = np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-9)))
            errors[errors > 10] = np.inf
        estimates, result = named(*self.unpack(vector)), {}
        for name, moves in self.free.items():
            estimate = estimates[name]
            error, errors = errors[: estimate.size].reshape(estimate.shape), errors[estimate.size :]
            error = error * estimate if moves.positive else error
            result[name] = error if estimate.ndim else float(error)
        return result


def _range_of(owner: Module | None, path: tuple, start: np.ndarray) -> _Range:
    """A leaf that starts positive stays so, unless the module that owns it says otherwise."""
    for key in path[:-1]:
        owner = getattr(owner, key.name) if isinstance(owner, Module) else None
    signed, limits = False, None
    if isinstance(owner, Module):
        signed, limits = path[-1].name in owner._signed, owner._limits.get(path[-1].name)
    if signed or (start <= 0).any():
        return _SIGNED
    if limits:
        low, high = np.log(np.divide(limits, start)).tolist()
        return _Range(True, min(low, 0), max(high, 0))
    return _Range(True, -_RANGE, _RANGE)
