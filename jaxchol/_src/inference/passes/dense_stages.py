"""The sites' dense covariance and its derivatives. See `gaussian_stages` for the arguments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.inference.moments import Moments
from jaxchol._src.inference.passes.gaussian_stages import Rows, information_of_deviations, sites_at
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import covariance_matrix, pairwise

_PAIRS_AT_ONCE = 2**13


class Dense(NamedTuple):
    """All that the likelihood depends on."""

    covariance: ArrayLike  # (S, S), without the noise
    noise: ArrayLike  # (S,)
    means: ArrayLike  # (S, p + r)
    of_deviations: Moments


class Slopes(NamedTuple):
    gradient: Array  # (P + 1,)
    pushed: Array | None  # (S, r, P + 1): dK @ duals, with the noise
    information: Array | None  # (P + 1, P + 1), of the deviations


@compiled("adds_floor", work="chunks")
def dense_parts(build: Callable, rows: Rows, point: Array, adds_floor: bool) -> Dense:
    sites = sites_at(build, rows, jnp.append(point, 0), adds_floor)
    kernel, x, noise = sites.field
    noise = jnp.broadcast_to(noise, len(x))
    return Dense(covariance_matrix(kernel, x, x), noise, sites.means, sites.of_deviations)


@compiled("is_scored", "adds_floor", work="chunks")
def dense_slopes(
    build: Callable,
    rows: Rows,
    point: Array,
    gradient: Dense,
    duals: Array,
    is_scored: bool,
    adds_floor: bool,
) -> Slopes:
    """From the `gradient` in the parts. No matrix of derivatives is ever held whole."""

    def contracted(point: Array) -> tuple[Array, Array]:
        sites = sites_at(build, rows, point, adds_floor)
        kernel, x, noise = sites.field.lifted()

        @jax.checkpoint
        def of_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
            covariances = pairwise(kernel, row[0][:, None], x.T)
            return covariances @ row[1], covariances @ duals

        size = max(_PAIRS_AT_ONCE // len(x), 1)
        size = max(divisor for divisor in range(1, size + 1) if len(x) % divisor == 0)
        totals, products = lax.map(of_row, (x, gradient.covariance), batch_size=size)
        noise = jnp.broadcast_to(noise, len(x))
        others = jax.tree.map(jnp.vdot, (noise, sites.means, sites.of_deviations), gradient[1:])
        return totals.sum() + sum(jax.tree.leaves(others)), products + noise[:, None] * duals

    point = jnp.append(point, 0)
    if not is_scored:
        return Slopes(jax.grad(contracted, has_aux=True)(point)[0], None, None)
    information = information_of_deviations(build, rows, point, adds_floor)
    slopes, pushed = jax.jacfwd(contracted)(point)
    return Slopes(slopes, pushed, information)
