"""What every kernel is: a pytree with a covariance for one pair of points."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend import edition
from jaxchol._src.backend.closures import bound, closed
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.derivatives import of_leaves
from jaxchol._src.backend.fusing import operations
from jaxchol._src.backend.module import Module
from jaxchol._src.backend.padding import array_library, as_jax
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned, names_of

MOST_UNROLLED_DIMENSIONS = 16
_PROBES = 64


class Outputs(NamedTuple):
    """What the last column of x numbers, for a kernel that reads it so."""

    count: int  # type: ignore[assignment]
    are_slopes: bool  # all but the first


class Kernel(Module):
    """A covariance function. Subclasses are dataclasses and pytrees of their annotated fields.

    Define `evaluate` for one pair of points. Kernels add and multiply with `+` and `*`.

    >>> class Cauchy(jc.Kernel):
    ...     scale: float
    ...     def evaluate(self, a, b):
    ...         return 1 / (1 + jnp.sum((a - b) ** 2) / self.scale**2)
    >>> Cauchy(1.0)([0.0], [0.0, 1.0]).tolist()
    [[1.0, 0.5]]
    """

    def __init_subclass__(cls) -> None:
        if "_checked" in vars(cls):
            cls._checked = _closed_if_overridden(cls._checked)  # type: ignore[method-assign]
        super().__init_subclass__()

    @abc.abstractmethod
    def evaluate(self, a: Array, b: Array) -> Array:
        """The covariance, a scalar, of two points of shape (D,)."""

    def coordinates(self, x: Array) -> Array:
        """Points (N, D) in coordinates (N, D') where nearer means more correlated.

        Ordering and the search for candidates use these. The default is `x` itself.
        """
        return x

    def __call__(self, xa: ArrayLike, xb: ArrayLike | None = None) -> Array:
        """The covariance matrix (N, M) of points (N, D) and (M, D); `xb` defaults to `xa`."""
        a = checks.points("xa", xa)
        b = a if xb is None else checks.points("xb", aligned("xb", xb, names_of(xa)), like=a)
        return covariance_matrix(checked(self, a, b), a, b)

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented

    def _checked(self, x: ArrayLike) -> "Kernel":
        """An equal kernel, validated for the points `x`, that any `jit` can take and cache."""
        point, place = jax.ShapeDtypeStruct(x.shape[1:], x.dtype), type(self).coordinates
        covariance = closed(type(self).evaluate, self, point, point)
        geometry = bound(place, self) if place is not _UNMOVED else None
        return Closed(covariance, geometry, self._outputs(x.shape[1]))

    def _outputs(self, columns: int) -> Outputs | None:
        """For points with so many columns."""
        return None

    def _lifted(self, x: Array) -> tuple["Kernel", Array]:
        """An equal kernel on features, so that work on one point is not redone for each pair."""
        return self, x

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        """Starting values for a fit: this variance, and lengths of `reach` times x's spread."""
        return self


_UNMOVED = Kernel.coordinates


def _closed_if_overridden(check: Callable[..., Kernel]) -> Callable:
    """A built-in kernel's shortcuts hold only for its own methods. With others it is the user's."""

    @functools.wraps(check)
    def guarded(kernel: Kernel, x: ArrayLike) -> Kernel:
        valid, cls = check(kernel, x), type(kernel)
        if cls._checked is not guarded or not edition.overridden(cls):  # the first is a super()
            return valid
        return Kernel._checked(valid if type(valid) is cls else kernel, x)

    return guarded


class OnFeatures(Kernel):
    """A kernel that is defined by its `_lifted`."""

    def evaluate(self, a: Array, b: Array) -> Array:
        kernel, features = self._lifted(jnp.stack([a, b]))
        return kernel.evaluate(*features)


class Closed(Kernel):
    """A user's kernel as it was when it was checked."""

    covariance: Callable[[Array, Array], Array]
    place: Callable[[Array], Array] | None
    outputs: Outputs | None

    _static = ("outputs",)

    def _outputs(self, columns: int) -> Outputs | None:
        return self.outputs

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.covariance(a, b)

    def coordinates(self, x: Array) -> Array:
        return x if self.place is None else self.place(as_jax(x))

    def _checked(self, x: ArrayLike) -> Self:
        return self

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        return self._replace(place=None), x


class Pair(Kernel):
    left: Kernel
    right: Kernel

    def coordinates(self, x: Array) -> Array:
        # The term with the shorter range dominates, as it does among close points.
        return jnp.concatenate([self.left.coordinates(x), self.right.coordinates(x)], axis=1)

    def _outputs(self, columns: int) -> Outputs | None:
        return self.left._outputs(columns)

    def _checked(self, x: ArrayLike) -> Self:
        outputs = self._outputs(x.shape[1])
        if outputs != self.right._outputs(x.shape[1]):
            raise ValueError(
                "The terms of a sum or product must read the last column of x alike. Wrap each in "
                "Coregional with the same outputs, or each in Derivatives, or wrap the whole."
            )
        if outputs and outputs.are_slopes and isinstance(self, Product):
            raise ValueError("A product has other slopes than its terms. Use Derivatives(a * b).")
        return self._replace(left=self.left._checked(x), right=self.right._checked(x))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        (left, a), (right, b) = self.left._lifted(x), self.right._lifted(x)
        if a is b:
            return self._replace(left=left, right=right), a
        split = a.shape[1]
        pair = self._replace(left=Sliced(left, 0, split), right=Sliced(right, split, None))
        return pair, jnp.concatenate([a, b], axis=1)


class Sum(Pair):
    """`left + right`: the covariance of the sum of two independent fields.

    >>> (jc.Matern(variance=2.0) + jc.SquaredExponential())([0.0]).item()
    3.0
    """

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.left.evaluate(a, b) + self.right.evaluate(a, b)

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        # Like terms that start alike stay alike. The one given as longer starts longer.
        left, right = (term.coordinates(x).var(axis=0).sum() for term in (self.left, self.right))
        ratio = 3.0 if left < right else 1 / 3
        first = self.left._started(x, reach * ratio, variance / 2)
        return self._replace(left=first, right=self.right._started(x, reach / ratio, variance / 2))


class Product(Pair):
    """`left * right`: the pointwise product of two covariances.

    >>> (jc.Matern(variance=2.0) * jc.SquaredExponential(variance=3.0))([0.0]).item()
    6.0
    """

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.left.evaluate(a, b) * self.right.evaluate(a, b)

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        left, right = self.left._started(x, reach, variance), self.right._started(x, reach, 1.0)
        return self._replace(left=left, right=right)


class Sliced(Kernel):
    kernel: Kernel
    start: int
    stop: int | None

    _static = ("start", "stop")

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.kernel.evaluate(a[self.start : self.stop], b[self.start : self.stop])


def checked(kernel: Kernel, x: ArrayLike, targets: ArrayLike | None = None) -> Kernel:
    """An equal kernel for the stages, valid at the points `x` and any `targets`."""
    kernel = converted(kernel, x)._checked(x)
    return kernel if targets is None else kernel._checked(targets)


def converted(kernel: Kernel, x: ArrayLike) -> Kernel:
    """The kernel with its numbers as finite arrays of the dtype of the points `x`.

    Whole numbers that it cannot take as real ones, such as indices, stay as they are.
    """
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be a jaxchol kernel such as Matern(), but is {kernel!r}. "
            "Wrap a function of two points in CustomKernel."
        )
    named, structure = jax.tree.flatten_with_path(kernel)
    leaves, whole = [leaf for _, leaf in named], {}
    for i, (path, leaf) in enumerate(named):
        if not is_code(leaf):
            real = checks.floats("kernel" + jax.tree_util.keystr(path), leaf, x.dtype)
            if (leaf if isinstance(leaf, Array) else np.asarray(leaf)).dtype.kind in "iub":
                whole[i] = real
            else:
                leaves[i] = real

    changed = of_leaves(lambda kernel: kernel, jax.tree.unflatten(structure, leaves))

    def accepts(changes: dict[int, ArrayLike]) -> bool:
        try:
            jax.eval_shape(lambda: changed(changes)._checked(x[:1]))
        except (TypeError, IndexError, ValueError):
            return False
        return True

    if whole and not accepts(whole):
        whole = {i: real for i, real in whole.items() if accepts({i: real})}
    return changed(whole)


def parts_of(kernel: Kernel) -> Iterator[Kernel]:
    """The kernel, and all those inside it."""
    yield kernel
    for part in vars(kernel).values():
        if isinstance(part, Kernel):
            yield from parts_of(part)


def is_reverse_only(kernel: Kernel, x: ArrayLike) -> bool:
    """Whether code of the user's in it has a `custom_vjp`, which bars forward derivatives."""
    parts = list(parts_of(kernel))
    fields = (value for part in parts for value in vars(part).values())
    if all(edition.owns(type(part)) for part in parts) and not any(map(_is_function, fields)):
        return False
    program = jax.make_jaxpr(checked(kernel, x).evaluate)(x[0], x[0])
    return any("custom_vjp" in operation.primitive.name for operation in operations(program))


def is_code(leaf: object) -> bool:
    """Whether a leaf is no number, as a network's activations, names and random keys are not."""
    is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return is_key or _is_function(leaf) or isinstance(leaf, str)


def _is_function(leaf: object) -> bool:
    return callable(leaf) and not isinstance(leaf, Array | Kernel)


def pairwise(kernel: Kernel, a: Array, b: Array) -> Array:
    """Covariances of points `a` and `b`, of shapes (D, ...) that broadcast together.

    Coordinates come first so that the last axis, over which XLA vectorises, is a long one.
    """

    def evaluate(a: Array, b: Array) -> Array:
        covariance = jnp.asarray(kernel.evaluate(a, b), a.dtype)
        if covariance.shape != ():
            raise ValueError(
                f"kernel must return one number for two points, but returns shape "
                f"{covariance.shape}. Sum over the coordinates."
            )
        return covariance

    vectorised = functools.reduce(lambda f, _: jax.vmap(f, 1), a.shape[1:], evaluate)
    return vectorised(*jnp.broadcast_arrays(a, b))


@compiled()
def covariance_matrix(kernel: Kernel, a: Array, b: Array) -> Array:
    kernel, features = kernel._lifted(jnp.concatenate([a, b]))
    a, b = features[: len(a)], features[len(a) :]
    if a.shape[1] > MOST_UNROLLED_DIMENSIONS:  # XLA would hold every pair's differences at once
        return jax.lax.map(lambda point: pairwise(kernel, point[:, None], b.T), a)
    return pairwise(kernel, a.T[:, :, None], b.T[:, None])


def typical_variance(kernel: Kernel, x: ArrayLike) -> Array:
    """The mean variance of a checked kernel at some of the points: (), or one for each output."""
    return _mean_variance(kernel, x[np.linspace(0, len(x) - 1, _PROBES).astype(np.int32)])


def of_rows(values: ArrayLike, x: ArrayLike) -> ArrayLike:
    """One number as it is, or one for each output as one for each row."""
    if np.ndim(values) == 0:
        return values
    xp = array_library(values, x)
    return xp.asarray(values)[xp.asarray(x)[:, -1].astype(np.int32)]


@compiled()
def _mean_variance(kernel: Kernel, x: Array) -> Array:
    outputs = kernel._outputs(x.shape[1])
    if outputs:
        numbers = jnp.repeat(jnp.arange(outputs.count, dtype=x.dtype), len(x))
        x = jnp.tile(x, (outputs.count, 1)).at[:, -1].set(numbers)
    kernel, features = kernel._lifted(x)
    variances = pairwise(kernel, features.T, features.T)
    return variances.reshape(outputs.count, -1).mean(axis=1) if outputs else variances.mean()


class Derived(OnFeatures):
    """By default it has the geometry and outputs of `kernel`."""

    kernel: Kernel

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(x)

    def _outputs(self, columns: int) -> Outputs | None:
        return self.kernel._outputs(columns)
