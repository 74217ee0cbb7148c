"""A kernel from the user's own function."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxchol._src.kernels.base import Kernel


class CustomKernel(Kernel):
    """The kernel `function(a, b, **parameters)` of two points of shape (D,).

    The parameters are the pytree's leaves, and may be modules or hold indices. The function must
    be symmetric, positive definite, and have finite derivatives at `a == b`.

    >>> brownian = jc.CustomKernel(lambda a, b, rate: rate * jnp.minimum(a[0], b[0]), rate=2.0)
    >>> brownian([1.0, 3.0]).tolist()
    [[2.0, 2.0], [2.0, 6.0]]
    """

    function: Callable[..., Array]
    parameters: dict[str, Any]

    _static = ("function",)

    def __init__(self, function: Callable[..., Array], /, **parameters: Any) -> None:
        vars(self).update(function=function, parameters=parameters)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.function(a, b, **self.parameters)
