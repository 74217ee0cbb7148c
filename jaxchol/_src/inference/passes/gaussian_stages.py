"""One pass over the columns for Gaussian data, at a vector of parameters.

`build` gives a vector's checked kernel, its noise and its typical variance. The noise is kept above
a floor, and a pass also gives the slope in the logarithm of that, as if it were a last parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.geometry.repeats import pooled
from jaxchol._src.inference.likelihood import Profile, profile
from jaxchol._src.inference.moments import Moments, Terms
from jaxchol._src.inference.passes.information import Sums, scoring_sums
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field

LEAST_NOISE = 1e-12  # of the field's variance: with less, rounding swamps conditional variances


class Rows(NamedTuple):
    sites: ArrayLike  # (S, D): the distinct points
    known_noise: ArrayLike
    values: ArrayLike  # (N, p + r): the design, then y
    # Each row's output, and the place of that among those with data.
    outputs: tuple[ArrayLike, ArrayLike] | None = None
    # Where sites repeat: each row's first row at its site, and those first rows; -1 pads.
    repeats: tuple[ArrayLike, ArrayLike] | None = None


class Pooled(NamedTuple):
    """The rows split exactly into their sites' means and the deviations, which are pure noise."""

    field: Field
    means: Array  # (S, p + r)
    deviations: Array  # (N, p + r), at unit variance; no rows where no site repeats
    log_noises: tuple[Array, Array]  # of the rows and of the sites; empty likewise

    @property
    def of_deviations(self) -> Moments:
        of_rows, of_sites = self.log_noises
        return Moments(self.deviations.T @ self.deviations, of_rows.sum() - of_sites.sum())


@compiled("in_kernel", "adds_floor", "mesh", work="chunks")
def scoring_pass(
    build: Callable,
    rows: Rows,
    terms: Terms,
    point: Array,
    in_kernel: int,
    adds_floor: bool,
    mesh: Devices,
) -> Sums:
    """The first `in_kernel` parameters are the kernel's."""

    def of_deviations(point: Array) -> tuple[Array, tuple[Array, Array]]:
        sites = sites_at(build, rows, point, adds_floor)
        return sites.deviations.T @ sites.deviations, sites.log_noises

    def data_at(point: Array) -> tuple[Field, Array]:
        return sites_at(build, rows, point, adds_floor)[:2]

    point = jnp.append(point, 0)
    if rows.repeats is None:
        return scoring_sums(data_at, point, in_kernel, terms, None, mesh)
    gram, (of_rows, of_sites) = of_deviations(point)
    gram_slopes, (row_slopes, site_slopes) = jax.jacfwd(of_deviations)(point)
    information, spreads = (row_slopes.T @ row_slopes - site_slopes.T @ site_slopes) / 2, None
    if rows.known_noise.ndim:  # a site's mean then weighs its rows anew as the noise changes
        spreads = _spreads_within(row_slopes, jnp.exp(of_rows), *rows.repeats)
        information -= spreads @ spreads.T
        spreads *= jnp.exp(of_sites / 2)[None]
    logdet, logdet_slopes = of_rows.sum() - of_sites.sum(), row_slopes.sum(0) - site_slopes.sum(0)
    deviations = Sums(gram, logdet, jnp.moveaxis(gram_slopes, -1, 0), logdet_slopes, information)
    means = scoring_sums(data_at, point, in_kernel, terms, spreads, mesh)
    return jax.tree.map(jnp.add, means, deviations)


def information_of_deviations(build: Callable, rows: Rows, point: Array, adds_floor: bool) -> Array:
    """What the rows of repeated sites say beyond their means, for one column of y."""
    of_rows, of_sites = jax.jacfwd(lambda at: sites_at(build, rows, at, adds_floor).log_noises)(
        point
    )
    return (of_rows.T @ of_rows - of_sites.T @ of_sites) / 2


def _spreads_within(slopes: Array, noise: Array, first: Array, distinct: Array) -> Array:
    """The standard deviations (P, S) of `slopes` (N, P) among each site's rows, by precision.

    The slopes of a site's rows are proportional across parameters, so products give covariances.
    """
    centred = slopes - pooled(first, slopes, noise).values
    return jnp.sqrt(pooled(first, centred**2, noise).values[distinct]).T * (distinct >= 0)[None]


@compiled("p", "reml", "adds_floor", "mesh", work="chunks")
def gradient_pass(
    build: Callable,
    rows: Rows,
    terms: Terms,
    point: Array,
    p: int,
    reml: bool,
    adds_floor: bool,
    mesh: Devices,
) -> tuple[Array, Profile]:
    """The gradient, at a cost that P does not raise, and the profile without its term in 2 pi."""

    def log_likelihood(point: Array) -> tuple[Array, Profile]:
        field, means, deviations, (of_rows, of_sites) = sites_at(build, rows, point, adds_floor)
        design, y = jnp.split(jnp.vstack([means, deviations]), [p], axis=1)
        best = profile(field, y, design if p else None, (terms,), 0, reml=reml, mesh=mesh)
        value = best.value - y.shape[1] * (of_rows.sum() - of_sites.sum()) / 2
        return value, best._replace(value=value)

    return jax.grad(log_likelihood, has_aux=True)(jnp.append(point, 0))


def covariance_at(
    build: Callable, rows: Rows, point: Array, adds_floor: bool
) -> tuple[Kernel, Array]:
    """The kernel and the rows' noise, at a point that ends with the floor's logarithm."""
    kernel, noise, variance = build(point[:-1])
    floor = LEAST_NOISE * variance * jnp.exp(point[-1])
    if rows.outputs is not None:
        floor, noise = floor[rows.outputs[0]], noise[rows.outputs[1]]
    noise += rows.known_noise
    return kernel, noise + floor if adds_floor else jnp.maximum(noise, floor)


def sites_at(build: Callable, rows: Rows, point: Array, adds_floor: bool) -> Pooled:
    kernel, noise = covariance_at(build, rows, point, adds_floor)
    if rows.repeats is None:
        nothing = jnp.zeros(0, noise.dtype)
        return Pooled(
            Field(kernel, rows.sites, noise), rows.values, rows.values[:0], (nothing,) * 2
        )
    first, distinct = rows.repeats
    sites, noise = pooled(first, rows.values, noise), jnp.broadcast_to(noise, first.shape)
    field = Field(kernel, rows.sites, sites.noise[distinct])
    deviations = (rows.values - sites.values) * lax.rsqrt(noise)[:, None]
    log_noises = jnp.log(noise) * (first >= 0), jnp.log(field.noise) * (distinct >= 0)
    return Pooled(field, sites.values[distinct], deviations, log_noises)
