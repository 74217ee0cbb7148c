"""Pick shared points by randomly pivoted Cholesky."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import put_at, scan
from jaxchol._src.backend.padding import padded
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.derived.residual import pivot_nugget
from jaxchol._src.kernels.field import Field

_LEAST_POOL, _POOL_PER_PIVOT = 8192, 16  # rows to pick among, so that the work is bounded in N
_LEAST_NUGGETS = 4  # that a row's residual variance must exceed


def pick_pivots(field: Field, count: int) -> Array:
    """Up to `count` rows, padded with -1 once the kernel has nothing left above rounding.

    Each is drawn in proportion to the share of its variance that the earlier ones leave. The noise
    plays no part, and the seed is fixed.
    """
    n, rng = len(field.x), np.random.default_rng(0)
    pool = rng.choice(n, min(n, max(_LEAST_POOL, _POOL_PER_PIVOT * count)), replace=False)
    draws = rng.random(min(count, n)).astype(field.x.dtype)
    return _pivots(field.padded(), padded(pool.astype(np.int32), fill=-1), draws)


@compiled()
def _pivots(field: Field, pool: Array, draws: Array) -> Array:
    kernel, points = lax.stop_gradient(field.kernel._lifted(field.x[pool]))
    points, nugget = points.T, pivot_nugget(field.x.dtype)
    priors = pairwise(kernel, points, points)

    def pick(carry: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (factor, variances), (j, draw) = carry, step
        is_open = (pool >= 0) & (variances > _LEAST_NUGGETS * nugget * priors)
        totals = jnp.cumsum(jnp.where(is_open, variances / priors, 0))
        i = jnp.argmax(is_open & (totals >= draw * jnp.where(is_open, totals, 0).max()))
        column = pairwise(kernel, points, points[:, i, None]) - factor[:, i] @ factor
        column = jnp.where(is_open[i], column * lax.rsqrt(variances[i] + nugget * priors[i]), 0)
        row = jnp.where(is_open[i], pool[i], -1)
        return (put_at(factor, j, column), variances - column**2), row

    start = jnp.zeros((len(draws), len(pool)), priors.dtype), priors
    return scan(pick, start, (jnp.arange(len(draws), dtype=jnp.int32), draws))[1]
