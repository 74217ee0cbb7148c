"""Rows with infinite noise, which pad data sets to one size whatever their x and y hold.

Each becomes a copy of the first row that is present, with the value zero and a noise so vast that
it tells nothing. So the stages need no mask, and no NaN reaches a gradient.
"""

import contextlib

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import ArrayLike, as_numbers


def vast_noise(dtype: DTypeLike) -> float:
    return float(np.finfo(dtype).max) ** 0.5


def absent_rows(noise: ArrayLike) -> ArrayLike | None:
    """Booleans (N,) for a noise from `filled_in`, or None if it is known that there are none."""
    if np.ndim(noise) == 0:
        return None
    is_absent = noise >= vast_noise(noise.dtype)
    return is_absent if checks.is_traced(is_absent) or is_absent.any() else None


def filled_in(x: ArrayLike, noise: ArrayLike, *values: ArrayLike) -> tuple[ArrayLike, ...]:
    """The checked x and noise, and then the other arguments with zeros for the absent rows."""
    given = _numbers(noise)
    is_known = not checks.is_traced(given)
    if given.ndim != 1 or (is_known and not np.isposinf(given).any()):
        x = checks.sites(x)
        return x, checks.noise(noise, x), *values
    if is_known and np.isposinf(given).all():
        raise ValueError("noise is infinite in every row, so there are no data.")
    x, arrays = _numbers(x), [_numbers(value) for value in values]
    xp = jnp if checks.is_traced(given, x, arrays) else np
    is_absent = xp.isposinf(given)

    def filled(array: ArrayLike, fill: ArrayLike) -> ArrayLike:
        if np.shape(array)[:1] != is_absent.shape:  # which its own check refuses
            return array
        return xp.where(is_absent.reshape(-1, *[1] * (array.ndim - 1)), fill, array)

    first = xp.asarray(x)[xp.argmin(is_absent)][None] if x.shape[:1] == given.shape else 0
    x = checks.points("x", filled(x, first))
    noise = checks.noise(filled(given, 0), x)
    pairs = zip(values, arrays, strict=True)
    rest = (filled(array, 0) if np.ndim(array) else value for value, array in pairs)
    return x, xp.where(is_absent, vast_noise(x.dtype), noise), *rest


def _numbers(value: ArrayLike) -> ArrayLike:
    """NaN for anything else, which the checks explain."""
    if checks.is_traced(value):
        return checks.floats("", value)
    with contextlib.suppress(TypeError, ValueError):
        return as_numbers(value)
    return np.array(np.nan)
