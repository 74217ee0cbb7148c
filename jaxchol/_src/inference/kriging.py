"""The mean and variance of each target given its picks, and their derivatives in closed form.

With K the picks' covariance, c their covariance with the target and y their values, let
w = inv(K) c and a = inv(K) y. The mean is w'y + a'c - a'K w and the variance is
K[t, t] - 2 w'c + w'K w. Both are stationary in w and a, which a first derivative can thus hold.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.derivatives import jvp_of_moving
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import chunk_size, map_chunks, map_columns
from jaxchol._src.inputs.checks import ArrayLike, is_traced
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.field import Field, take
from jaxchol._src.selection.nearby import select_among

Data = tuple[Field, Array]  # lifted, and the values (N, R)
Targets = tuple[Array, Array]  # lifted points (M, D), and their candidates' rows (M, C)


class Regression(NamedTuple):
    """One target on its picks."""

    mean: Array  # (R,)
    variance: Array
    rows: Array  # (k,), padded with -1
    weights: Array  # (k,): w
    duals: Array  # (k, R): a


@compiled("k", "mesh", work="one loop")
def krige(data: Data, targets: Targets, k: int, mesh: Devices) -> tuple[Array, Array]:
    """The means (M, R) and variances (M,)."""

    @jax.custom_jvp
    def moments(data: Data, targets: Targets) -> tuple[Array, Array]:
        return for_each(lambda data, target: regress(data, target, k)[:2], data, targets, k, mesh)

    @functools.partial(moments.defjvp, symbolic_zeros=True)
    def moments_jvp(primals: tuple, tangents: tuple) -> tuple:
        found = for_each(functools.partial(regress, k=k), primals[0], primals[1], k, mesh)

        def stationary(data: Data, targets: Targets) -> tuple[Array, Array]:
            on_chunk = jax.checkpoint(jax.vmap(_stationary_moments, (None, 0)))
            return map_chunks(on_chunk, data, (targets[0], found), chunk_size(k * k), mesh)

        return found[:2], jvp_of_moving(stationary, primals, tangents)[1]

    return moments(data, targets)


def refuse_nan(variances: ArrayLike) -> None:
    """For the targets' variances (M,)."""
    if not is_traced(variances) and (is_nan := np.isnan(variances)).any():
        row = is_nan.argmax()
        raise ValueError(f"kernel gives NaN near row {row} of x_new. Check kernel(x_new, x).")


def for_each(function: Callable, data: Any, targets: Targets, k: int, mesh: Devices) -> Any:
    size = targets[1].shape[1] * max(k, targets[0].shape[1])
    return map_columns(function, data, targets, chunk_size(size, most=64), mesh)


def regress(data: Data, target: tuple[Array, Array], k: int) -> Regression:
    (field, values), (point, near) = data, target
    picked, rows = select_among(field, point, near, k)
    at_picks = jnp.where(rows[:, None] >= 0, take(values, rows), 0)
    white = picked.whiten(at_picks)
    failure = 0 * picked.variance  # NaN in all or in none
    solved = picked.weigh(jnp.hstack([picked.loadings[:, None], white])) + failure
    mean, variance = picked.loadings @ white + failure, jnp.maximum(picked.variance, 0)
    if values.shape[1] > k:  # k^2 for each column would dominate, and the duals are seldom used
        mean = picked.weigh(picked.loadings[:, None])[:, 0] @ at_picks + failure
    return Regression(mean, variance, rows, solved[:, 0], solved[:, 1:])


def _stationary_moments(data: Data, target: tuple[Array, Regression]) -> tuple[Array, Array]:
    (field, values), (point, (_, _, rows, w, a)) = data, target
    points = field.points_at(rows)
    cross = pairwise(field.kernel, points, point[:, None])
    within = pairwise(field.kernel, points[:, :, None], points[:, None])
    residual = cross - within @ w - field.noise_at(rows) * w
    variance = pairwise(field.kernel, point, point) - w @ (cross + residual)
    return w @ take(values, rows) + residual @ a, variance
