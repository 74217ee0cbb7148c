"""A kernel from the user's own function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from jaxchol._src.backend.closures import closed
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel


class CustomKernel(Kernel):
    """The kernel `function(a, b, **parameters)` of two points of shape (D,).

    The parameters are the pytree's leaves, and may be modules or hold indices. The function must
    be symmetric, positive definite, and have finite derivatives at `a == b`.

    `coordinates(point, **parameters)` may move one point to where nearer means more correlated.
    Ordering and the search for neighbours then use that.

    >>> brownian = jc.CustomKernel(lambda a, b, rate: rate * jnp.minimum(a[0], b[0]), rate=2.0)
    >>> brownian([1.0, 3.0]).tolist()
    [[2.0, 2.0], [2.0, 6.0]]
    """

    function: Callable[..., Array]
    parameters: dict[str, Any]
    place: Callable[..., Array] | None

    _static = ("function", "place")

    def __init__(
        self, function: Callable[..., Array], /, *, coordinates: Any = None, **parameters: Any
    ) -> None:
        if not (coordinates is None or callable(coordinates)):
            raise ValueError("coordinates must be a function of one point. Rename your parameter.")
        vars(self).update(function=function, parameters=parameters, place=coordinates)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.function(a, b, **self.parameters)

    def coordinates(self, x: Array) -> Array:
        if self.place is None:
            return x
        return jax.vmap(functools.partial(self.place, **self.parameters))(x).reshape(len(x), -1)

    def _checked(self, x: ArrayLike) -> Kernel:
        if self.place is None:
            return Kernel._checked(self, x)._replace(place=None)
        place = closed(_place_of, self, jax.ShapeDtypeStruct(x.shape[1:], x.dtype))
        return Kernel._checked(self, x)._replace(place=Partial(_for_each, place))


def _place_of(kernel: Kernel, point: Array) -> Array:
    return kernel.coordinates(point[None])[0]


def _for_each(function: Callable, x: Array) -> Array:
    return jax.vmap(function)(x)
