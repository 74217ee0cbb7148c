"""A range that depends on the direction."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import fori_loop
from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, Pair
from jaxchol._src.kernels.stationary import Stationary
from jaxchol._src.kernels.wrapper import Warp, parameter


class Anisotropic(Warp):
    r"""Geometric anisotropy: `kernel` with a range that depends on the direction.

    It is `kernel(A a, A b)` with $A = \exp(-S)$, where $S$ is symmetric with trace zero. $A$ keeps
    volume, so the lengthscale of `kernel` is the geometric mean of the ranges along the axes.

    Args:
        kernel: A kernel with one lengthscale for all coordinates.
        ratio: In 2-D, the range along `angle` over the range across it.
        angle: In 2-D, degrees anticlockwise from the first coordinate towards the second.
        stretch: In place of those two and in any dimension, the upper triangle of S, row by row
            and without its last entry: shape (D (D + 1) / 2 - 1,). Zeros mean isotropy. This is
            the parameter that is stored and estimated; any real values are valid.

    >>> kernel = jc.Anisotropic(jc.Matern(nu=0.5), ratio=4.0, angle=90.0)
    >>> np.round(-np.log(kernel([[0, 0]], [[1, 0], [0, 1]])), 6).tolist()
    [[2.0, 0.5]]
    >>> round(kernel.ratio.item(), 6), round(kernel.angle.item(), 6)
    (4.0, 90.0)
    """

    stretch: ArrayLike

    _signed: ClassVar[tuple[str, ...]] = ("stretch",)

    def __init__(
        self,
        kernel: Kernel,
        ratio: ArrayLike = None,
        angle: ArrayLike = None,
        *,
        stretch: ArrayLike = None,
    ) -> None:
        if stretch is None:
            stretch = _planar_stretch(1 if ratio is None else ratio, 0 if angle is None else angle)
        elif ratio is not None or angle is not None:
            raise ValueError("Give Anisotropic either stretch, or ratio and angle, but not both.")
        vars(self).update(kernel=kernel, stretch=parameter("stretch", stretch))
        self.__post_init__()
        _dimension(self.stretch)

    @property
    def axes(self) -> Array:
        """The principal axes as rows (D, D), longest first, in units of the lengthscale."""
        logarithms, directions = jnp.linalg.eigh(_traceless(jnp.asarray(self.stretch)))
        return (jnp.exp(logarithms)[:, None] * directions.T)[::-1]

    @property
    def ratio(self) -> Array:
        """The longest range over the shortest."""
        logarithms = jnp.linalg.eigvalsh(_traceless(jnp.asarray(self.stretch)))
        return jnp.exp(logarithms[-1] - logarithms[0])

    @property
    def angle(self) -> Array:
        """In 2-D, the direction of the longest range, in degrees from 0 to 180."""
        if _dimension(self.stretch) != 2:
            raise AttributeError("Only a 2-D Anisotropic has an angle. Read its axes instead.")
        return jnp.degrees(jnp.arctan2(self.stretch[1], self.stretch[0])) / 2 % 180

    def _moved(self, x: Array) -> Array:
        if x.shape[1] != _dimension(self.stretch):
            size = x.shape[1] * (x.shape[1] + 1) // 2 - 1
            raise ValueError(
                f"Anisotropic has a stretch for {_dimension(self.stretch)} coordinates, but the "
                f"points have {x.shape[1]}. "
                + (f"Pass stretch=numpy.zeros({size})." if size else "Use the kernel alone.")
            )
        return jnp.matmul(x, _shrinking(jnp.asarray(self.stretch, x.dtype)), precision="highest")

    def _checked_moved(self, x: Array) -> Array:
        if isinstance(self.kernel, Stationary) and jnp.ndim(vars(self.kernel)["lengthscale"]):
            raise ValueError(
                "Anisotropic already sets the range along each axis, so a lengthscale for each "
                "coordinate could not be told apart from it. Give its kernel one lengthscale."
            )
        return self._moved(x)

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        if not _is_stationary(self.kernel):
            return super()._lifted(x)
        matrix = _shrinking(jnp.asarray(self.stretch, x.dtype))
        return OnDifference(self.kernel._lifted(x)[0], matrix), x


class OnDifference(Kernel):
    """A stationary kernel of matrix (a - b). Subtracting first keeps the digits of far points."""

    kernel: Kernel
    matrix: Array

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(x @ self.matrix.T)

    def _moved_pair(self, a: Array, b: Array) -> tuple[Array, Array]:
        # Written out, it fuses where a matrix product would not.
        terms = [self.matrix[:, i] * (a[i] - b[i]) for i in range(len(a))]
        return sum(terms[1:], start=terms[0]), jnp.zeros_like(a)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.kernel.evaluate(*self._moved_pair(a, b))

    def _lagged(self, a: Array, b: Array, squared_lag: Array) -> Array:
        return self.kernel._lagged(*self._moved_pair(a, b), squared_lag)  # type: ignore[attr-defined]


def _is_stationary(kernel: Kernel) -> bool:
    if isinstance(kernel, Pair):
        return _is_stationary(kernel.left) and _is_stationary(kernel.right)
    return isinstance(kernel, Stationary)


def _planar_stretch(ratio: ArrayLike, angle: ArrayLike) -> ArrayLike:
    ratio, angle = checks.positive("ratio", parameter("ratio", ratio)), parameter("angle", angle)
    if ratio.ndim or angle.ndim:
        raise ValueError("ratio and angle must each be one number. Beyond 2-D, pass stretch.")
    xp = array_library(ratio, angle)
    doubled = xp.radians(2 * angle)
    return xp.log(ratio) / 2 * xp.stack([xp.cos(doubled), xp.sin(doubled)])


def _dimension(stretch: ArrayLike) -> int:
    dimension = math.isqrt(2 * (stretch.size + 1))
    if dimension < 2 or stretch.shape != (dimension * (dimension + 1) // 2 - 1,):
        raise ValueError(
            f"stretch must have shape (D (D + 1) / 2 - 1,), which is (2,) in 2-D and (5,) in 3-D, "
            f"but has shape {stretch.shape}."
        )
    return dimension


@compiled()
def _traceless(stretch: Array) -> Array:
    dimension = _dimension(stretch)
    upper = jnp.zeros((dimension, dimension), stretch.dtype)
    upper = upper.at[np.triu_indices(dimension)].set(jnp.pad(stretch, (0, 1)))
    return (upper + jnp.triu(upper, 1).T).at[-1, -1].set(-jnp.trace(upper))


@compiled()
def _shrinking(stretch: Array) -> Array:
    """exp(-S), by scaling and squaring. An eigendecomposition has no derivative at isotropy."""
    squarings, terms = 8, 10
    product = functools.partial(jnp.matmul, precision="highest")
    small = -_traceless(stretch) / 2**squarings
    # Carrying exp - 1 keeps the digits that adding the identity would round away.
    series = fori_loop(0, terms, lambda i, e: (small + product(small, e)) / (terms - i), 0 * small)
    less_one = fori_loop(0, squarings, lambda _, e: 2 * e + product(e, e), series)
    return less_one + jnp.eye(len(small), dtype=small.dtype)
