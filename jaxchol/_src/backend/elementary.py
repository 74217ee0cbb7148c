"""Elementary functions for inner loops in float64.

XLA's logarithm calls the C library for one number at a time, and its exponential takes twice the
instructions that a negative argument needs.
"""

import math
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FRACTION_BITS = 52
_ONE, _ROOT_HALF = (int(np.float64(value).view(np.int64)) for value in (1, math.sqrt(0.5)))
_TERMS = 10  # the next is below rounding
_LOG_2_HEAD = round(math.log(2) * 2**32) / 2**32  # so short that its multiples are exact
_LOG_2_TAIL = float(Decimal(2).ln() - Decimal(_LOG_2_HEAD))
_UNDERFLOW = 709.1  # makes n = -1023, and so 2^n zero


@jax.custom_jvp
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


vector_log.defjvps(lambda change, _, x: change / x)


@jax.custom_jvp
@jax.jit
def decay(s: Array) -> Array:
    """exp(-s) to within rounding, for s >= 0: 2^n times a Padé approximant for the remainder."""
    if s.dtype != jnp.float64:
        return jnp.exp(-s)
    s = jnp.where(s > _UNDERFLOW, _UNDERFLOW, s)
    n = jnp.rint(lax.stop_gradient(s) * (-1 / math.log(2)))
    r = (n * -_LOG_2_HEAD - s) - n * _LOG_2_TAIL
    biased = lax.bitcast_convert_type(n + (2.0**_FRACTION_BITS + 1023), jnp.int64)
    power, q = lax.bitcast_convert_type(biased << _FRACTION_BITS, s.dtype), r * r
    odd = r * (1 / 2 + q * (1 / 66 + q * (1 / 15840)))
    even = (1 + q * (5 / 44)) + q * q * (1 / 792 + q * (1 / 665280))
    return power + (2 * power) * (odd / (even - odd))


decay.defjvps(lambda change, value, _: -value * change)
