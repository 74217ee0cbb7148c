"""Kernels that give another kernel a different geometry."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, _Pair
from jaxchol._src.kernels.stationary import _Stationary

_MEAN_EARTH_RADIUS_KM = 6371.0088


class _Wrapper(Kernel):
    kernel: Kernel

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            name = type(self).__name__
            raise ValueError(
                f"{name} wraps a kernel, as in {name}(Matern(), ...), but got {self.kernel!r}."
            )
        super().__post_init__()


class _Warp(_Wrapper):
    """`kernel` on points that have each been moved."""

    @abc.abstractmethod
    def _moved(self, x: Array) -> Array:
        """Points (N, D) as the wrapped kernel sees them, (N, D')."""

    def _moved_pair(self, a: Array, b: Array) -> tuple[Array, Array]:
        return self._moved(a[None])[0], self._moved(b[None])[0]

    def _checked_moved(self, x: Array) -> Array:
        """`_moved`, after validating the points and this wrapper's own parameters."""
        return self._moved(x)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.kernel.evaluate(*self._moved_pair(a, b))

    def _lagged(self, a: Array, b: Array, squared_lag: Array) -> Array:
        return self.kernel._lagged(*self._moved_pair(a, b), squared_lag)  # type: ignore[attr-defined]

    def coordinates(self, x: Array) -> Array:
        return self.kernel.coordinates(self._moved(_floating(x)))

    def _checked(self, x: Array) -> Self:
        return self._replace(kernel=self.kernel._checked(self._checked_moved(x)))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        return self.kernel._lifted(self._moved(x))

    def _started(self, x: Array, reach: float, variance: float) -> Self:
        return self._replace(kernel=self.kernel._started(self._moved(x), reach, variance))


class Anisotropic(_Warp):
    """Geometric anisotropy: `kernel` with a range that depends on the direction.

    It is `kernel(A a, A b)` with A = exp(-S), where S is symmetric with trace zero. A keeps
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
        vars(self).update(kernel=kernel, stretch=_parameter("stretch", stretch))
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
        if isinstance(self.kernel, _Stationary) and jnp.ndim(vars(self.kernel)["lengthscale"]):
            raise ValueError(
                "Anisotropic already sets the range along each axis, so a lengthscale for each "
                "coordinate could not be told apart from it. Give its kernel one lengthscale."
            )
        return self._moved(x)

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        if not _is_stationary(self.kernel):
            return super()._lifted(x)
        matrix = _shrinking(jnp.asarray(self.stretch, x.dtype))
        return _OnDifference(self.kernel._lifted(x)[0], matrix), x


class _OnDifference(Kernel):
    """A stationary kernel of matrix (a - b). Subtracting first keeps the digits of far points."""

    kernel: Kernel
    matrix: Array

    def _moved_pair(self, a: Array, b: Array) -> tuple[Array, Array]:
        # Written out, it fuses where a matrix product would not.
        terms = [self.matrix[:, i] * (a[i] - b[i]) for i in range(len(a))]
        return sum(terms[1:], start=terms[0]), jnp.zeros_like(a)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.kernel.evaluate(*self._moved_pair(a, b))

    def _lagged(self, a: Array, b: Array, squared_lag: Array) -> Array:
        return self.kernel._lagged(*self._moved_pair(a, b), squared_lag)  # type: ignore[attr-defined]


class Sphere(_Warp):
    """`kernel` on a sphere, for points whose first two columns are longitude and latitude.

    Both are in degrees; longitude may run from -180 or from 0. They are replaced by three
    Cartesian coordinates, so distance is the chord, in which every kernel valid in 3-D is valid.
    Further columns pass through.

    Args:
        kernel: A kernel whose lengths are in the units of `radius`.
        radius: Held, not estimated. The default is the Earth's mean radius in kilometres.

    >>> kernel = jc.Sphere(jc.Matern(nu=0.5, lengthscale=111.2))  # one degree at the equator
    >>> round(kernel([[179.5, 0.0]], [[-179.5, 0.0]]).item(), 3)
    0.368
    """

    radius: float = _MEAN_EARTH_RADIUS_KM

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.is_traced(self.radius) or np.ndim(self.radius) != 0:
            raise ValueError(f"radius must be one number, static under jit, but is {self.radius}.")
        vars(self)["radius"] = float(checks.positive("radius", _parameter("radius", self.radius)))

    def _is_static(self, name: str) -> bool:
        return name == "radius"

    def _moved(self, x: Array) -> Array:
        if x.shape[1] < 2:
            raise ValueError(
                f"Sphere needs longitude and latitude as the first two columns, but the points "
                f"have {x.shape[1]} coordinate."
            )
        return _cartesian(x, self.radius)

    def _checked_moved(self, x: Array) -> Array:
        moved = self._moved(x)
        if not checks.is_traced(x):
            latitude = np.asarray(x)[:, 1]
            advice = "Sphere takes longitude, then latitude, in degrees: are the columns swapped?"
            checks.refuse("latitude", latitude, abs(latitude) > 90, "must be within ±90", advice)
        return moved


class SpaceTime(_Wrapper):
    """`kernel` in space and time, for points whose last column is time.

    The scaled distance r becomes sqrt(r^2 + (dt / timescale)^2), where r is that of `kernel` on
    the other columns.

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
        while isinstance(inner, _Wrapper):
            inner = inner.kernel
        if not isinstance(inner, _Stationary):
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
        x = _floating(x)
        time = x[:, -1:] / self.timescale
        return jnp.concatenate([self.kernel.coordinates(x[:, :-1]), time], axis=1)

    def _checked(self, x: Array) -> Self:
        if x.shape[1] < 2:
            raise ValueError(
                "SpaceTime needs columns for space and then one for time, but the points have "
                "1 coordinate. For time alone, use the kernel alone."
            )
        if (shape := jnp.shape(self.timescale)) != ():
            raise ValueError(f"timescale must be one number, but has shape {shape}.")
        with jax.ensure_compile_time_eval():  # keep known points known inside a caller's jit
            space = x[:, :-1]
        return super()._checked(x)._replace(kernel=self.kernel._checked(space))

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        space = x[:, :-1]
        kernel, features = self.kernel._lifted(space)
        if features is not space:
            x = jnp.concatenate([features, x[:, -1:]], axis=1)
        return self._replace(kernel=kernel), x

    def _started(self, x: Array, reach: float, variance: float) -> Self:
        return self._replace(
            kernel=self.kernel._started(x[:, :-1], reach, variance),
            timescale=reach * (float(x[:, -1].std()) or 1.0),
        )


class Warped(_Warp):
    """`kernel(function(a, parameters), function(b, parameters))`, for any differentiable warp.

    Args:
        kernel: The kernel on the warped points.
        function: Maps one point (D,) to one point (D',). It runs once a point, not once a pair.
        parameters: Any pytree of arrays, estimated with those of `kernel`. If it is None, the
            call is `function(a)`.

    >>> kernel = jc.Warped(jc.Matern(nu=0.5), lambda a, power: a**power, 2.0)
    >>> round(-np.log(kernel([1.0], [2.0])).item(), 6)
    3.0
    """

    function: Callable[..., Array]
    parameters: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise ValueError(f"function must be a function of one point, but is {self.function!r}.")

    def _is_static(self, name: str) -> bool:
        return name == "function"

    def _moved(self, x: Array) -> Array:
        arguments = () if self.parameters is None else (self.parameters,)

        def move(point: Array) -> Array:
            moved = jnp.atleast_1d(jnp.asarray(self.function(point, *arguments), x.dtype))
            if moved.ndim != 1 or len(moved) == 0:
                raise ValueError(
                    f"function must return one point, of shape (D,), but returns shape "
                    f"{moved.shape}. Flatten it."
                )
            return moved

        return jax.vmap(move)(x)

    def _checked_moved(self, x: Array) -> Array:
        moved = self._moved(x)
        if not checks.is_traced(moved):
            host, advice = np.asarray(moved), "Check that the function is defined at that point."
            checks.refuse("Warped points", host, ~np.isfinite(host), "must be finite", advice)
        return moved


def _floating(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return x.astype(jnp.result_type(x, float))


def _parameter(name: str, value: ArrayLike) -> ArrayLike:
    """A finite array, kept on the host at full precision unless it is JAX's."""
    if checks.is_traced(value):
        return checks.floats(name, value)
    with jax.enable_x64(True):
        array = checks.floats(name, value)
    return value if isinstance(value, Array) else np.asarray(array)


def _is_stationary(kernel: Kernel) -> bool:
    if isinstance(kernel, _Pair):
        return _is_stationary(kernel.left) and _is_stationary(kernel.right)
    return isinstance(kernel, _Stationary)


def _planar_stretch(ratio: ArrayLike, angle: ArrayLike) -> ArrayLike:
    ratio, angle = checks.positive("ratio", _parameter("ratio", ratio)), _parameter("angle", angle)
    if ratio.ndim or angle.ndim:
        raise ValueError("ratio and angle must each be one number. Beyond 2-D, pass stretch.")
    xp: Any = jnp if checks.is_traced(ratio, angle) else np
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


@jax.jit
def _traceless(stretch: Array) -> Array:
    dimension = _dimension(stretch)
    upper = jnp.zeros((dimension, dimension), stretch.dtype)
    upper = upper.at[np.triu_indices(dimension)].set(jnp.pad(stretch, (0, 1)))
    return (upper + jnp.triu(upper, 1).T).at[-1, -1].set(-jnp.trace(upper))


@jax.jit
def _shrinking(stretch: Array) -> Array:
    """exp(-S), by scaling and squaring. An eigendecomposition has no derivative at isotropy."""
    squarings, terms = 8, 10
    product = functools.partial(jnp.matmul, precision="highest")
    small = -_traceless(stretch) / 2**squarings
    # Carrying exp - 1 keeps the digits that adding the identity would round away.
    less_one = jax.lax.fori_loop(
        0, terms, lambda i, total: (small + product(small, total)) / (terms - i), 0 * small
    )
    less_one = jax.lax.fori_loop(0, squarings, lambda _, e: 2 * e + product(e, e), less_one)
    return less_one + jnp.eye(len(small), dtype=small.dtype)


@functools.partial(jax.jit, static_argnums=1)
def _cartesian(x: Array, radius: float) -> Array:
    # Every name for a place, at a pole or on the date line, gets the very same coordinates.
    turn = jnp.fmod(x[:, 0], 360)
    longitude = jnp.radians(turn - jnp.where(turn >= 180, 360, jnp.where(turn < -180, -360, 0)))
    latitude = x[:, 1] * jnp.where(jnp.abs(x[:, 1]) <= 90, 1, jnp.nan)
    from_axis = radius * jnp.sin(jnp.radians(90 - jnp.where(latitude < 0, -latitude, latitude)))
    height = radius * jnp.sin(jnp.radians(latitude))
    place = [from_axis * jnp.cos(longitude), from_axis * jnp.sin(longitude), height]
    return jnp.concatenate([jnp.stack(place, axis=1), x[:, 2:]], axis=1)
