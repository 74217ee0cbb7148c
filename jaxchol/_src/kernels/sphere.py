"""Longitude and latitude."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.inputs import checks
from jaxchol._src.kernels.stationary import Stationary
from jaxchol._src.kernels.wrapper import Warp, parameter

_MEAN_EARTH_RADIUS_KM = 6371.0088


class Sphere(Warp):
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

    _static = ("radius",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.is_traced(self.radius) or np.ndim(self.radius) != 0:
            raise ValueError(f"radius must be one number, static under jit, but is {self.radius}.")
        vars(self)["radius"] = float(checks.positive("radius", parameter("radius", self.radius)))

    def _moved(self, x: Array) -> Array:
        if x.shape[1] < 2:
            raise ValueError(
                f"Sphere needs longitude and latitude as the first two columns, but the points "
                f"have {x.shape[1]} coordinate."
            )
        return _cartesian(x, self.radius)

    def _checked_moved(self, x: Array) -> Array:
        moved = self._moved(x)
        if isinstance(self.kernel, Stationary):
            shape = np.shape(vars(self.kernel)["lengthscale"])
            if shape not in ((), moved.shape[1:]):
                raise ValueError(
                    f"lengthscale has shape {shape}, but Sphere turns longitude and latitude into "
                    "three Cartesian coordinates, so they cannot have a length each. Give one "
                    "length, and wrap the kernel in SpaceTime for a last column of time."
                )
        if not checks.is_traced(x):
            latitude = np.asarray(x)[:, 1]
            advice = "Sphere takes longitude, then latitude, in degrees: are the columns swapped?"
            checks.refuse("latitude", latitude, abs(latitude) > 90, "must be within ±90", advice)
        return moved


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
