"""The fast path: the response solver without groups, in one pass over the columns.

Each column's term then stands alone, so no factor is stored, and a sample of the terms can stand
for all. The problem's layout needs no table, and has no `sites` unless some repeat. Only
`gradient_pass` heeds shared points, which take a second pass and all the terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.conditioning.information import Sums, scoring_sums
from jaxchol._src.conditioning.likelihood import Problem
from jaxchol._src.conditioning.moments import Terms
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.conditioning.profile import Profile, profile
from jaxchol._src.kernels.derived.grouped import ungrouped
from jaxchol._src.kernels.field import Field


class _Sites(NamedTuple):
    field: Field
    means: Array  # (S, p + r)
    pooling: Pooling | None  # None where no site repeats


def _sites_at(problem: Problem, point: Array) -> _Sites:
    (kernel, noise), rows, layout = problem.covariance_at(point), problem.rows, problem.layout
    kernel = ungrouped(kernel)[0]
    if layout.sites is None:
        return _Sites(Field(kernel, layout.points, noise), rows.values, None)
    pooling = Pooling.of(layout.sites, noise, len(layout.points))
    return _Sites(Field(kernel, layout.points, pooling.noise), pooling.means(rows.values), pooling)


@compiled("in_kernel", "mesh", work="chunks")
def scoring_pass(
    problem: Problem, terms: Terms, point: Array, in_kernel: int, mesh: Devices
) -> Sums:
    """With the expected information. The first `in_kernel` parameters are the kernel's."""

    def data_at(point: Array) -> tuple[Field, Array]:
        return _sites_at(problem, point)[:2]

    def of_deviations(point: Array) -> tuple[tuple, tuple[Array, Pooling]]:
        pooling = _sites_at(problem, point).pooling
        assert pooling is not None
        deviations = pooling.deviations(problem.rows.values)
        gram = deviations.T @ deviations
        return (gram, *pooling.log_noises), (gram, pooling)

    point = jnp.append(point, 0)
    if problem.layout.sites is None:
        return scoring_sums(data_at, point, in_kernel, terms, None, mesh)
    (of_gram, of_rows, of_sites), (gram, pooling) = jax.jacfwd(of_deviations, has_aux=True)(point)
    information, spreads = (of_rows.T @ of_rows - of_sites.T @ of_sites) / 2, None
    if problem.rows.known_noise.ndim or problem.rows.noise_covariates is not None:
        # A site's mean then weighs its rows anew as the noise changes. The slopes of a site's rows
        # are proportional across parameters, so products of these spreads are their covariances.
        centred = of_rows - pooling.means(of_rows)[pooling.sites]
        spreads = jnp.sqrt(pooling.means(centred**2)).T
        information -= spreads @ spreads.T
        spreads *= jnp.sqrt(pooling.noise)[None]
    slopes = jnp.moveaxis(of_gram, -1, 0), of_rows.sum(axis=0) - of_sites.sum(axis=0)
    means = scoring_sums(data_at, point, in_kernel, terms, spreads, mesh)
    return jax.tree.map(jnp.add, means, Sums(gram, pooling.logdet, *slopes, information))


@compiled("mesh", work="scatters")
def gradient_pass(
    problem: Problem, terms: Terms, point: Array, mesh: Devices
) -> tuple[Array, Profile]:
    """The gradient, at a cost that P does not raise, and the profile without its term in 2 pi."""
    p, reml = len(problem.rows.prior_precision), problem.reml

    def log_likelihood(point: Array) -> tuple[Array, Profile]:
        field, values, pooling = _sites_at(problem, point)
        field = field.less_shared(problem.layout.shared)
        if pooling:
            values = jnp.vstack([values, pooling.deviations(problem.rows.values)])
        design, y = jnp.split(values, [p], axis=1)
        best = profile(field, y, design if p else None, (terms,), 0, reml=reml, mesh=mesh)
        value = best.value - (y.shape[1] * pooling.logdet / 2 if pooling else 0)
        return value, best._replace(value=value)

    return jax.grad(log_likelihood, has_aux=True)(jnp.append(point, 0))
