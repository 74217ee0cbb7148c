"""Map a kernel and a family to the unconstrained vector that an optimiser moves."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxchol._src.backend import edition
from jaxchol._src.backend.closures import closed, is_real, split
from jaxchol._src.backend.module import Module
from jaxchol._src.backend.padding import array_library
from jaxchol._src.families.base import Family, is_built_in
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, typical_variance
from jaxchol._src.models.specification.probing import Probe
from jaxchol._src.models.specification.specification import Specification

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


Bounds = Mapping[str, tuple[ArrayLike, ArrayLike]]  # the least and the greatest value, by name


class _Moves(NamedTuple):
    """How a free leaf moves: by a factor exp(step), or else by adding `unit` times the step."""

    positive: bool
    unit: ArrayLike = 1.0

    def step_to(self, value: ArrayLike, start: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            if self.positive:
                return np.log(np.maximum(value, 0) / start).clip(-_RANGE, _RANGE).ravel()
        return np.ravel((value - start) / self.unit)


class ParameterSpace:
    """Zero is the start, and a step of 1 changes the model by much, so the vector has no units.

    The vector has the kernel's `kernel_size` entries and then the family's, `size` in all. `names`
    has the parameter of each entry, and `is_variance` marks the variances of the kernel's terms.
    `shrunk` names the arrays that get a prior about zero.
    """

    def __init__(
        self,
        model: Specification,
        start: tuple[Kernel, Family],
        fixed: Mapping[str, ArrayLike],
        bounds: Bounds | None = None,
    ) -> None:
        self.start, self._joined, bounds = named(*start), split(start)[1], bounds or {}
        for name, value in fixed.items():
            self.start[name] = self._like("fixed", name, value)
        limits = {name: self._checked_limits(name, pair) for name, pair in bounds.items()}
        probe = functools.cache(lambda: Probe(model, [*self.start.values()], self._joined))
        owners = [_owner(root, path) for root in start for path in _paths(root)]
        self.free, steps = dict[str, _Moves](), [np.zeros((2, 0))]
        self.shrunk: list[str] = []
        for leaf, (name, (owner, field)) in enumerate(zip(self.start, owners, strict=True)):
            if name in fixed:
                continue
            value, usual = self.start[name], (-np.inf, np.inf)
            if owner and (field in owner._positive + owner._signed or edition.owns(type(owner))):
                moves = _Moves(field not in owner._signed and bool((value > 0).all()))
                if field == "noise_coefficients":
                    moves = _Moves(False, 1 / np.std(model.data.noise_covariates, axis=0))
                self.shrunk += [name] * (field in owner._shrunk and value.size > 0)
                if field in owner._limits:
                    ends = [*owner._limits[field], value.item()]
                    usual = min(ends), max(ends)
            else:
                unit, is_signed = probe().of(leaf)
                is_signed = np.min(limits[name][0]) < 0 if name in limits else is_signed
                moves = _Moves(not is_signed and bool((value > 0).all()), unit)
            low, high = limits.get(name, usual)
            self.free[name], self.start[name] = moves, np.asarray(value.clip(low, high))
            steps.append(np.array([moves.step_to(end, self.start[name]) for end in (low, high)]))
        self.bounds = tuple(np.hstack(steps))
        self.names = [name for name in self.free for _ in range(self.start[name].size)]
        self.size, self.origin = len(self.names), np.zeros(len(self.names))
        of_kernel = {*[*self.start][: len(_paths(start[0]))]}
        self.kernel_size = sum(name in of_kernel for name in self.names)
        are_variances = (
            name.endswith(("variance", "variances")) and self.free[name].positive
            for name in self.names
        )
        self.is_variance = np.fromiter(are_variances, bool)

    def _like(self, argument: str, name: str, value: ArrayLike) -> np.ndarray:
        if name not in self.start:
            known = [*self.start, "mean"] if argument == "fixed" else [*self.start]
            raise ValueError(f"{argument} names {name!r}, but the parameters are {known}.")
        shape = self.start[name].shape
        if np.shape(value) != shape and (argument == "fixed" or np.ndim(value)):
            raise ValueError(
                f"{argument}[{name!r}] must have shape {shape}, as in the kernel, "
                f"but has shape {np.shape(value)}."
            )
        return np.asarray(value, float)

    def _checked_limits(self, name: str, pair: tuple) -> list[np.ndarray]:
        ends = [self._like("bounds", name, end) for end in pair] if np.iterable(pair) else []
        if len(ends) != 2 or not (ends[0] < ends[1]).all():
            raise ValueError(
                f"bounds[{name!r}] must be a least and a greater value, as in (0, np.inf), but is "
                f"{pair!r}. To hold a parameter, use fixed."
            )
        return ends

    def limit_variances(self, factor: float) -> None:
        """Let none grow by more than this factor."""
        highest = self.bounds[1]
        highest[self.is_variance] = highest[self.is_variance].clip(max=np.log(max(factor, 1)))

    @property
    def starts(self) -> np.ndarray:
        """The value of each entry's parameter at the origin."""
        return np.concatenate([np.zeros(0), *(self.start[name].ravel() for name in self.free)])

    @property
    def _leaves(self) -> list[tuple]:
        """Each leaf's start and unit. A program takes them as arguments, and so serves any."""
        units = (self.free.get(name, _Moves(False)).unit for name in self.start)
        return list(zip(self.start.values(), map(np.asarray, units), strict=True))

    def _moved(self, start: list[tuple], vector: ArrayLike) -> list:
        xp, leaves = array_library(vector), []
        for (leaf, unit), moves in zip(start, map(self.free.get, self.start), strict=True):
            if moves is not None:
                step, vector = vector[: leaf.size].reshape(leaf.shape), vector[leaf.size :]
                leaf = leaf * xp.exp(step) if moves.positive else leaf + unit * step
            leaves.append(leaf)
        return leaves

    def unpack(self, vector: np.ndarray) -> tuple[Kernel, Family]:
        """With no noise floor, in plain numbers and NumPy arrays."""
        leaves = self._moved(self._leaves, vector)
        return self._joined([leaf if leaf.ndim else leaf.item() for leaf in leaves])

    def builder(self, x: np.ndarray, noise: Callable[[Family], ArrayLike]) -> Partial:
        """A pytree that gives a vector's checked kernel, `noise(family)` and the variance."""

        def build(start: list, vector: Array) -> tuple[Kernel, ArrayLike, Array]:
            kernel, family = self._joined(self._moved(start, vector))
            kernel = kernel._checked(x[:1])
            return kernel, noise(family), typical_variance(kernel, x)

        return closed(build, self._leaves, self.origin, is_own=True)

    def of_family(self, function: Callable, count: int) -> Partial:
        """A pytree that gives `function(family, *numbers)`, of a vector and `count` numbers."""

        def call(start: list, vector: Array, *numbers: Array) -> Array:
            return function(self._joined(self._moved(start, vector))[1]._with_positives(), *numbers)

        is_own = is_built_in(self.unpack(self.origin)[1])
        return closed(call, self._leaves, self.origin, *np.zeros(count), is_own=is_own)

    def of_named(self, function: Callable) -> Partial:
        """A pytree that gives the sum of `function(parameters by name)`, of a vector."""

        def call(start: list, vector: Array) -> Array:
            values = dict(zip(self.start, self._moved(start, vector), strict=True))
            try:
                return jnp.sum(function(values)).astype(vector.dtype)
            except KeyError as error:
                raise ValueError(f"log_prior reads {error}, but has {[*values]}.") from None

        return closed(call, self._leaves, self.origin)

    def vector_of(self, kernel: Kernel, family: Family) -> np.ndarray:
        """Where the free parameters have these values."""
        values = named(kernel, family)
        steps = [moves.step_to(values[name], self.start[name]) for name, moves in self.free.items()]
        return np.concatenate([*steps, np.zeros(0)]).clip(*self.bounds)

    def exchanged(self, vector: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """With the geometric means of two sets of positive parameters exchanged, given as masks."""
        logs = [np.mean(np.log(self.starts[mask]) + vector[mask]) for mask in (a, b)]
        return (vector + (logs[1] - logs[0]) * (1.0 * a - b)).clip(*self.bounds)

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
            error = error * (estimate if moves.positive else moves.unit)
            result[name] = error if estimate.ndim else float(error)
        return result


def _owner(owner: Module | None, path: tuple) -> tuple[Module | None, str]:
    """The module of which a leaf is a field, and that field. A user's `parameters` have none."""
    for key in path[:-1]:
        owner = getattr(owner, key.name) if isinstance(owner, Module) else None
    if isinstance(owner, Module) and path[-1].name != "parameters":
        return owner, path[-1].name
    return None, ""
