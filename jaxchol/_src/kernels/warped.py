"""A kernel on points that the user's function has moved."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.closures import closed
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.wrapper import Warp


class Warped(Warp):
    """`kernel(function(a, parameters), function(b, parameters))`, for any differentiable warp.

    Args:
        kernel: The kernel on the warped points.
        function: Maps one point (D,) to one point (D',). It runs once a point, not once a pair.
        parameters: Any pytree, such as an Equinox or Flax NNX module. Its real numbers are
            estimated with those of `kernel`. If it is None, the call is `function(a)`.

    >>> kernel = jc.Warped(jc.Matern(nu=0.5), lambda a, power: a**power, 2.0)
    >>> round(-np.log(kernel([1.0], [2.0])).item(), 6)
    3.0
    """

    function: Callable[..., Array]
    parameters: Any = None

    _static = ("function",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise ValueError(f"function must be a function of one point, but is {self.function!r}.")

    def _moved(self, x: Array) -> Array:
        return jax.vmap(functools.partial(self._move, self.parameters))(x)

    def _move(self, parameters: Any, point: Array) -> Array:
        moved = self.function(point) if parameters is None else self.function(point, parameters)
        moved = jnp.atleast_1d(jnp.asarray(moved, point.dtype))
        if moved.ndim != 1 or len(moved) == 0:
            raise ValueError(
                f"function must return one point, of shape (D,), but returns shape "
                f"{moved.shape}. Flatten it."
            )
        return moved

    def _checked(self, x: ArrayLike) -> Kernel:
        move = closed(self._move, self.parameters, jax.ShapeDtypeStruct(x.shape[1:], x.dtype))
        return _ClosedWarp(self.kernel, move)._checked(x)


class _ClosedWarp(Warp):
    """A `Warped` as it was when it was checked."""

    move: Callable[[Array], Array]

    def _moved(self, x: Array) -> Array:
        return _move_all(self.move, x)

    def _checked_moved(self, x: Array) -> Array:
        moved = self._moved(x)
        if not checks.is_traced(moved):
            host, advice = np.asarray(moved), "Check that the function is defined at that point."
            checks.refuse("Warped points", host, ~np.isfinite(host), "must be finite", advice)
        return moved


@compiled()
def _move_all(move: Callable[[Array], Array], x: Array) -> Array:
    return jax.vmap(move)(x)
