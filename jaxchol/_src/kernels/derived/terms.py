"""The parts of a kernel: the terms of a sum, and each part with the points as it sees them."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Derived, Kernel, Outputs, Pair, Sliced, Sum, parts_of
from jaxchol._src.kernels.derived.grouped import Grouped
from jaxchol._src.kernels.wrapper import Warp, Wrapper


class Term(Derived):
    """A field and one of its terms. The first column is 1 for the field and 0 for the term."""

    term: Kernel

    def coordinates(self, x: Array) -> Array:
        return self.term.coordinates(x[:, 1:])

    def _outputs(self, columns: int) -> Outputs | None:
        return self.kernel._outputs(columns - 1)

    def _checked(self, x: ArrayLike) -> Kernel:
        return Term(self.kernel._checked(x[:, 1:]), self.term._checked(x[:, 1:]))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        (whole, a), (term, b) = self.kernel._lifted(x[:, 1:]), self.term._lifted(x[:, 1:])
        split = 1 + a.shape[1]
        kernel = _Either(Sliced(whole, 1, split), Sliced(term, split, None))
        return kernel, jnp.hstack([x[:, :1], a, b])


class _Either(Kernel):
    whole: Kernel
    term: Kernel

    def evaluate(self, a: Array, b: Array) -> Array:
        return jnp.where(a[0] * b[0] > 0, self.whole.evaluate(a, b), self.term.evaluate(a, b))


def flagged(x: ArrayLike, flag: float) -> ArrayLike:
    """Points for a `Term`."""
    return array_library(x).pad(x, ((0, 0), (1, 0)), constant_values=flag)


def term_of(kernel: Kernel, name: str) -> Kernel:
    """A term of a sum, in all that wraps or multiplies that sum."""
    terms = dict(_terms(kernel))
    key = ".".join(part for part in str(name).split(".") if part != "kernel")
    if key not in terms:
        listed = f"its terms are {list(terms)}" if terms else "the kernel is not a sum"
        raise ValueError(f"term is {name!r}, but {listed}. Terms are named as in the summary.")
    return terms[key]


def _terms(kernel: Kernel) -> Iterator[tuple[str, Kernel]]:
    if isinstance(kernel, Wrapper):
        yield from ((name, kernel._replace(kernel=term)) for name, term in _terms(kernel.kernel))
    for side in ("left", "right") if isinstance(kernel, Pair) else ():
        part, is_sum = getattr(kernel, side), isinstance(kernel, Sum)
        yield from [(side, part)] * is_sum
        for name, term in _terms(part):
            yield f"{side}.{name}", term if is_sum else kernel._replace(**{side: term})


def summands(kernel: Kernel) -> list[str]:
    """The names of the terms that hold no further sum."""
    names = [name for name, _ in _terms(kernel)]
    return [name for name in names if not any(other.startswith(f"{name}.") for other in names)]


def with_each(
    kind: type, change: Callable[[Any, np.ndarray], Kernel], kernel: Kernel, x: ArrayLike
) -> Kernel:
    """The kernel with `change(part, its points)` in place of each part of this kind."""
    if not any(isinstance(part, kind) for part in parts_of(kernel)):
        return kernel
    if isinstance(kernel, kind):
        return change(kernel, np.asarray(x))
    if isinstance(kernel, Pair):
        left, right = (with_each(kind, change, part, x) for part in (kernel.left, kernel.right))
        return kernel._replace(left=left, right=right)
    if not isinstance(kernel, Wrapper | Grouped):
        return kernel
    inner = kernel._moved(x) if isinstance(kernel, Warp | Grouped) else x[:, :-1]
    return kernel._replace(kernel=with_each(kind, change, kernel.kernel, inner))
