"""One pass over the columns for Gaussian data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.geometry.repeats import pooled
from jaxchol._src.inference.likelihood import Profile, profile
from jaxchol._src.inference.moments import Terms
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.specification.parameters import LEAST_NOISE


class Rows(NamedTuple):
    sites: ArrayLike  # (S, D): the distinct points
    known_noise: ArrayLike
    y: ArrayLike  # (N, r)
    design: ArrayLike  # (N, p)
    # Each row's output, and the place of that among those with data.
    outputs: tuple[ArrayLike, ArrayLike] | None = None
    # Where sites repeat: each row's first row at its site, and those first rows.
    repeats: tuple[ArrayLike, ArrayLike] | None = None


@compiled("adds_floor", "reml", "mesh")
def evaluate(
    build: Callable,
    rows: Rows,
    n: int,
    terms: Terms,
    vector: Array,
    adds_floor: bool,
    reml: bool,
    mesh: Devices,
) -> tuple[Profile, Array, Array, Array]:
    """The profile, its gradient, the least noise, and the slope in the logarithm of that."""

    def value(vector: Array, lift: Array) -> tuple[Array, tuple[Profile, Array]]:
        kernel, noise, variance = build(vector)
        least = floor = LEAST_NOISE * variance
        if rows.outputs is not None:
            floor, noise = floor[rows.outputs[0]], noise[rows.outputs[1]]
        noise += rows.known_noise
        noise = noise + lift * floor if adds_floor else jnp.maximum(noise, lift * floor)
        p, stacked, logdet = rows.design.shape[1], jnp.hstack([rows.design, rows.y]), jnp.zeros(())
        if rows.repeats is not None:
            stacked, noise, logdet = _by_site(stacked, noise, *rows.repeats)
        field, design = Field(kernel, rows.sites, noise), stacked[:, :p] if p else None
        best = profile(field, stacked[:, p:], design, (terms,), n, reml=reml, mesh=mesh)
        total = best.value - rows.y.shape[1] * logdet / 2
        return total, (best._replace(value=total), least)

    (gradient, floor_slope), (best, floor) = jax.grad(value, (0, 1), has_aux=True)(vector, 1.0)
    return best, gradient, floor, floor_slope


def _by_site(values: Array, noise: Array, first: Array, distinct: Array) -> tuple[Array, ...]:
    """Split the rows exactly into the sites' means and deviations, which are pure noise.

    Returns the means followed by the deviations at unit variance, the means' noise, and what the
    split takes from the log-determinant.
    """
    sites, noise = pooled(first, values, noise), jnp.broadcast_to(noise, first.shape)
    deviations = (values - sites.values) * lax.rsqrt(noise)[:, None]
    logdet = jnp.log(noise).sum() - jnp.log(sites.noise[distinct]).sum()
    return jnp.vstack([sites.values[distinct], deviations]), sites.noise[distinct], logdet
