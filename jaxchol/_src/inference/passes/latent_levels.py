"""Groups beside a latent field. Their effects follow the sites in one latent vector.

The joint mode is found exactly. What the data say of the effects, given the field's uncertainty, is
Z' inv(K + inv(W)) Z for the rows' curvatures W. Exactly, that would take a solve for each level, so
it comes from a factor of K + inv(W) on the prior's pattern, as for Gaussian data.
"""

import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.devices import Spread
from jaxchol._src.backend.padding import pad_rows
from jaxchol._src.factors.levels import Indicators, logdet_and_inverse
from jaxchol._src.factors.rows import Pooling, RowCovariance
from jaxchol._src.factors.shared_prior import SharedPrior
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inference.mode import Prior, Responses
from jaxchol._src.kernels.base import Kernel

_LEAST_CURVATURE = 1e-12  # of the mean one


def followed_by(prior: Prior, pivots: Array) -> Prior:
    """With further entries, which are independent of all others and have these precisions."""
    (rows, weights, own), size = prior.sparse, len(prior.sparse.pivots) + len(pivots)
    sparse = Precision(
        pad_rows(rows, size, -1), pad_rows(weights, size, 0), jnp.append(own, pivots)
    )
    if not isinstance(prior, SharedPrior):
        return sparse
    update = prior.update._replace(columns=pad_rows(prior.update.columns, size, 0))
    return SharedPrior(sparse, pad_rows(prior.features, size, 0), update)


def holding_effects(responses: Responses, latent: Array, sites: int) -> Responses:
    """As functions of the field alone."""
    if responses.levels is None:
        return responses
    effects = responses.at_rows(latent.at[:sites].set(0))
    return responses._replace(mean=responses.mean + effects, levels=None)


def integrated_effects(
    covariance: tuple[Kernel, Array],
    x: Array,
    pattern: tuple[Array, Array | None],
    indicators: Indicators,
    sites: Array,
    curvatures: Array,
) -> tuple[Array, Array]:
    """The effects' part of the log-determinant, and their covariance (q, q).

    `covariance` is the field's kernel and the factors' variances. `pattern` is the rows of the
    prior's `Precision`, and any shared points.
    """
    (kernel, variances), (rows, pivots), ranks = covariance, pattern, jnp.arange(len(x), dtype="i4")
    floor = _LEAST_CURVATURE * curvatures.mean() + 1e-100
    pooling = Pooling.of(sites, curvatures + floor, len(x))
    table = jnp.where(ranks[:, None] <= sites.max(), jnp.column_stack([rows, ranks]), -1)
    of_rows = RowCovariance.of(kernel, x, pooling, (table, ranks[::-1], pivots), Spread(None))
    logdet, inverse = logdet_and_inverse(indicators.precision(of_rows, variances))
    spreads = jnp.sqrt(variances)[indicators.factors]
    return logdet, spreads[:, None] * inverse * spreads[None]
