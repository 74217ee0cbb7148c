"""A logarithm for inner loops. In float64, XLA calls the C library for one number at a time."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FRACTION_BITS = 52
_ONE, _ROOT_HALF = (int(np.float64(value).view(np.int64)) for value in (1, math.sqrt(0.5)))
_TERMS = 10  # the next is below rounding


def vector_log(x: Array) -> Array:
    """log(x) to within rounding, for x between 1e-307 and 1e307.

    With x = 2^e m and m within a factor sqrt(2) of 1, it is e log(2) + 2 atanh((m - 1) / (m + 1)).
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    m = x * lax.bitcast_convert_type(_ONE - (exponent << _FRACTION_BITS), x.dtype)
    z = (m - 1) / (m + 1)
    series = jnp.zeros_like(z)
    for term in reversed(range(_TERMS)):
        series = series * z**2 + 2 / (2 * term + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + z * series
