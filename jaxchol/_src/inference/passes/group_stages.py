"""The passes for Gaussian data with groups. The arguments are as in `shared_stages`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.factors.levels import Indicators, logdet_and_inverse
from jaxchol._src.factors.rows import Pooling, RowCovariance
from jaxchol._src.inference.likelihood import profiled
from jaxchol._src.inference.moments import Moments
from jaxchol._src.inference.passes.gaussian_stages import Rows, covariance_at
from jaxchol._src.inference.passes.shared_stages import Columns
from jaxchol._src.kernels.derived.grouped import ungrouped


class GroupedRows(NamedTuple):
    rows: Rows  # padded, and without `repeats`
    sites: Array  # (N,): each row's; -1 for padding
    indicators: Indicators


class Effects(NamedTuple):
    """Of the levels, in their standard deviations."""

    means: Array  # (q, p + r), given each column of the values
    covariance: Array  # (q, q)


def _covariance(
    build: Callable,
    data: GroupedRows,
    columns: Columns,
    point: Array,
    adds_floor: bool,
    mesh: Devices,
) -> tuple[RowCovariance, Array]:
    """That of the rows given the effects, and the factors' variances."""
    grouped, noise = covariance_at(build, data.rows, point, adds_floor)
    (kernel, variances), x = ungrouped(grouped), data.rows.sites
    pooling = Pooling.of(data.sites, jnp.broadcast_to(1 / noise, data.sites.shape), len(x))
    return RowCovariance.of(kernel, x, pooling, columns, mesh), variances


@compiled("p", "reml", "adds_floor", "mesh", work="chunks")
def grouped_pass(
    build: Callable,
    data: GroupedRows,
    columns: Columns,
    point: Array,
    p: int,
    reml: bool,
    adds_floor: bool,
    mesh: Devices,
) -> tuple[Array, tuple[Moments, Effects]]:
    """As `shared_pass`, with the effects integrated out."""
    values, indicators = data.rows.values, data.indicators

    def log_likelihood(point: Array) -> tuple[Array, tuple[Moments, Effects]]:
        covariance, variances = _covariance(build, data, columns, point, adds_floor, mesh)
        spreads = jnp.sqrt(variances)[indicators.factors, None]
        logdet, inverse = logdet_and_inverse(indicators.precision(covariance, variances))
        # The Gram matrix is stationary in the effects, and in this form nothing cancels.
        duals = lax.stop_gradient(covariance).solve(values)
        means = lax.stop_gradient(inverse @ (spreads * indicators.totals(duals)))
        gram = covariance.gram(values - indicators.times(spreads * means)) + means.T @ means
        sums = Moments(gram, covariance.logdet() + logdet)
        return profiled(sums, p, reml), (sums, Effects(means, inverse))

    return jax.grad(log_likelihood, has_aux=True)(jnp.append(point, 0))


@compiled("adds_floor", "mesh", work="chunks")
def grouped_information(
    build: Callable,
    data: GroupedRows,
    columns: Columns,
    point: Array,
    mix: Array,
    effects: Effects,
    adds_floor: bool,
    mesh: Devices,
) -> Array:
    """As `shared_information`.

    Let c be a parameter's change of inv(C) e, for the residuals e that the effects u leave, and s
    its change of D Z' inv(C) e + log(D^2) u. The information is (c' C c + u'u - s' V s) / 2, where
    u'u counts the levels whose variance moves, and V is the covariance of u.
    """
    point, indicators, u = jnp.append(point, 0), data.indicators, effects.means @ mix
    variances = ungrouped(build(point[:-1])[0])[1]
    spreads = jnp.sqrt(variances)[indicators.factors, None]
    residuals = data.rows.values @ mix - indicators.times(spreads * u)

    def duals(point: Array) -> tuple[tuple[Array, Array], RowCovariance]:
        covariance, variances = _covariance(build, data, columns, point, adds_floor, mesh)
        return (covariance.solve(residuals), jnp.log(variances)), covariance

    def along(direction: Array) -> tuple[Array, Array]:
        _, (change, rates), covariance = jax.jvp(duals, (point,), (direction,), has_aux=True)
        moved = rates[indicators.factors, None] * u
        root = jnp.vstack([covariance.root_times(change), moved])
        return root.ravel(), spreads * indicators.totals(change) + moved

    roots, pulls = lax.map(along, jnp.eye(len(point) - 1, len(point), dtype=point.dtype))
    explained = jnp.einsum("aqr,qs,bsr->ab", pulls, effects.covariance, pulls)
    return (roots @ roots.T - explained) / 2
