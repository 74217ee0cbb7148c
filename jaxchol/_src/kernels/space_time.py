"""Space and time, each with its own scale."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend import edition
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, parts_of
from jaxchol._src.kernels.stationary import Stationary
from jaxchol._src.kernels.wrapper import Wrapper, floating


class SpaceTime(Wrapper):
    r"""`kernel` in space and time, for points whose last column is time.

    The scaled distance becomes $\sqrt{r^2 + (\Delta t / \text{timescale})^2}$, where $r$ is that of
    `kernel` on the other columns.

    Args:
        kernel: `Matern` or `SquaredExponential`, alone or inside `Anisotropic`, `Sphere` or
            `Warped`.
        timescale: The lengthscale of time, in the units of the last column.

    >>> kernel = jc.SpaceTime(jc.Matern(nu=0.5, lengthscale=10.0), timescale=2.0)
    >>> round(-np.log(kernel([[0.0, 0.0]], [[30.0, 8.0]])).item(), 6)
    5.0
    """

    timescale: ArrayLike = 1.0

    _positive: ClassVar[tuple[str, ...]] = ("timescale",)

    def __post_init__(self) -> None:
        super().__post_init__()
        inner = self.kernel
        while isinstance(inner, Wrapper):
            inner = inner.kernel
        if not isinstance(inner, Stationary):
            raise ValueError(
                f"SpaceTime needs a Matern or SquaredExponential inside it, but got "
                f"{type(inner).__name__}. In a sum or product, give each term its own SpaceTime."
            )

    def evaluate(self, a: Array, b: Array) -> Array:
        return self._lagged(a, b, None)

    def _lagged(self, a: Array, b: Array, squared_lag: Array | None) -> Array:
        own = (a[-1] - b[-1]) ** 2 * self.timescale**-2
        total = own if squared_lag is None else own + squared_lag
        return self.kernel._lagged(a[:-1], b[:-1], total)  # type: ignore[attr-defined]

    def coordinates(self, x: Array) -> Array:
        x = floating(x)
        time = x[:, -1:] / self.timescale
        return jnp.concatenate([self.kernel.coordinates(x[:, :-1]), time], axis=1)

    def _checked(self, x: ArrayLike) -> Kernel:
        if x.shape[1] < 2:
            raise ValueError(
                "SpaceTime needs columns for space and then one for time, but the points have "
                "1 coordinate. For time alone, use the kernel alone."
            )
        if (shape := jnp.shape(self.timescale)) != ():
            raise ValueError(f"timescale must be one number, but has shape {shape}.")
        valid, inner = self._with_positives(), self.kernel._checked(x[:, :-1])
        changes = {type(part): edition.overridden(type(part)) for part in parts_of(self.kernel)}
        for cls, methods in changes.items():
            if "evaluate" in methods:
                raise ValueError(
                    f"SpaceTime adds time to the distance inside a kernel, and {cls.__name__} has "
                    "an evaluate of its own. Multiply it by a kernel in time, each in OnColumns."
                )
        return Kernel._checked(valid, x) if any(changes.values()) else valid._replace(kernel=inner)

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        space = x[:, :-1]
        kernel, features = self.kernel._lifted(space)
        if features is not space:
            x = jnp.concatenate([features, x[:, -1:]], axis=1)
        return self._replace(kernel=kernel), x

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        kernel, times = self.kernel._started(x[:, :-1], reach, variance), x[:, -1]
        spread = times.std() if np.ptp(times) else 1 + abs(times[0])
        return self._replace(kernel=kernel, timescale=reach * float(spread))
