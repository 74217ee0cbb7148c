"""The sums over columns that make up a Vecchia likelihood, and their closed-form gradient.

Let C C' be the covariance of a supernode's rows and z = inv(C) y. Its member at place p adds
-|z[p]|^2 / 2 - log C[p, p]. The gradient of that in the covariance is the symmetric part of u v',
with u = inv(C') e_p and v = inv(C') t, where t[i] = z[i] . z[p] before p and t[p] =
(|z[p]|^2 - 1) / 2. So the elimination is never differentiated, and nothing outlives its chunk.

Rows of y beyond the field's are independent of all others, with unit variance.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.control_flow import cond
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import sum_chunks
from jaxchol._src.factors.cholesky import (
    Cholesky,
    batch_size,
    factorize,
    packed,
    pick_members,
)
from jaxchol._src.factors.cholesky.packed import weighted_sum
from jaxchol._src.kernels.field import Field, take


class Terms(NamedTuple):
    """A block of a pattern, with a weight for each supernode. Those of weight zero cost little."""

    rows: Any
    members: Any
    weights: Any


class Moments(NamedTuple):
    gram: Array  # (R, R): y' inv(K) y
    logdet: Array  # of K


def moments(field: Field, y: Array, terms: tuple[Terms, ...], mesh: Devices) -> Moments:
    """The approximate moments of the columns of `y` (N, R)."""

    def add(total: Moments, field: Field, y: Array, chunk: Terms) -> Moments:
        _, _, own, logdet = _whiten(field, y, chunk, None)
        gram = jnp.einsum("mrb,msb->rs", own * chunk.weights[None, None], own)
        return Moments(total.gram + gram, total.logdet + logdet)

    zero = Moments(jnp.zeros((y.shape[1],) * 2, y.dtype), jnp.zeros((), y.dtype))
    sums, beyond = _sum_terms(add, zero, field, y, terms, mesh), y[len(field.x) :]
    return sums._replace(gram=sums.gram + beyond.T @ beyond)


def value_and_gradient(
    field: Field,
    y: Array,
    terms: tuple[Terms, ...],
    replicates: int,
    wanted: tuple[bool, ...],
    mesh: Devices,
) -> tuple[Array, list]:
    """-(trace(gram) + replicates * logdet) / 2, and its gradient in the leaves of (field, y).

    `wanted` says which leaves need one; the others get None.
    """

    def add(total: tuple, field: Field, y: Array, chunk: Terms) -> tuple:
        value, (*of_kernel, of_x, of_noise, of_y) = total
        matrices, pull_back = _covariances(field, chunk.rows, wanted[:-2])
        factor, z, own, logdet = _whiten(field, y, chunk, matrices)
        weighted = own * chunk.weights[None, None]
        value -= (jnp.sum(own * weighted) + replicates * logdet) / 2

        place, member = jnp.arange(len(z), dtype=jnp.int32)[:, None, None], chunk.members[None]
        t = weighted_sum(z.swapaxes(0, 1)[:, :, None], weighted.swapaxes(0, 1)[:, None])
        at_member = (t - replicates * chunk.weights[None, None]) / 2
        t = jnp.where(place == member, at_member, jnp.where(place < member, t, 0))
        sides = jnp.concatenate([(place == member).astype(t.dtype), t], axis=1)
        u, v = jnp.split(factor.solve(sides, transpose=True).swapaxes(0, 1), 2)

        rows = jnp.maximum(chunk.rows, 0)  # padding adds zeros
        *kernel, points = pull_back(packed.outer(u, v))[0]
        of_kernel = jax.tree.map(jnp.add, of_kernel, kernel)
        if of_x is not None:
            of_x = of_x.at[rows].add(jnp.moveaxis(points, 0, -1))
        if of_noise is not None:
            diagonal = weighted_sum(u, v)
            of_noise = (
                of_noise.at[rows].add(diagonal) if of_noise.ndim else of_noise + diagonal.sum()
            )
        if of_y is not None:
            of_y = of_y.at[rows].add(-weighted_sum(u[..., None], weighted.swapaxes(1, 2)[:, None]))
        return value, [*of_kernel, of_x, of_noise, of_y]

    zero = jax.tree.map(jnp.zeros_like, (y[0, 0], _only(wanted, jax.tree.leaves((field, y)))))
    value, (*others, of_y) = _sum_terms(add, zero, field, y, terms, mesh)
    beyond = y[len(field.x) :]
    of_y = None if of_y is None else of_y.at[len(field.x) :].set(-beyond)
    return value - jnp.sum(beyond**2) / 2, [*others, of_y]


def _only(wanted: tuple[bool, ...], leaves: list) -> list:
    return [leaf if want else None for leaf, want in zip(leaves, wanted, strict=True)]


def _sum_terms(
    add: Callable, zero: Any, field: Field, y: Array, terms: tuple[Terms, ...], mesh: Devices
) -> Any:
    @jax.checkpoint  # keeps second derivatives in O(N k) memory
    def add_chunk(total: Any, shared: tuple, chunk: Terms) -> Any:
        weights = jnp.maximum(chunk.weights, 0)
        rows, members = (jnp.where(weights[None] > 0, a.T, -1) for a in chunk[:2])
        terms = Terms(rows, members, weights)
        return cond(weights.any(), lambda: add(total, *shared, terms), lambda: total)

    parts = [
        sum_chunks(add_chunk, zero, (field, y), block, batch_size(field, block.rows.shape[1]), mesh)
        for block in terms
    ]
    return jax.tree.map(lambda *parts: functools.reduce(jnp.add, parts), *parts)


def _whiten(
    field: Field, y: Array, chunk: Terms, matrices: Array | None
) -> tuple[Cholesky, Array, Array, Array]:
    """The factors, z (S, R, B), z at the members (M, R, B), and the weighted log-determinant."""
    factor = factorize(field, chunk.rows, matrices)
    z = factor.solve(take(y, chunk.rows).swapaxes(1, 2))
    scales = jnp.where(chunk.members >= 0, pick_members(factor.scale, chunk.members), 1)
    logdet = -2 * jnp.sum(jnp.log(scales) * chunk.weights[None])
    return factor, z, pick_members(z, chunk.members), logdet


def _covariances(field: Field, rows: Array, wanted: tuple[bool, ...]) -> tuple[Array, Callable]:
    """The packed matrices, and their pull-back to the `wanted` leaves of (kernel, points)."""
    leaves, structure = jax.tree.flatten((field.kernel, field.points_at(rows)))

    def of_wanted(free: list) -> Array:
        merged = (held if new is None else new for held, new in zip(leaves, free, strict=True))
        return packed.covariances(*jax.tree.unflatten(structure, merged))

    return jax.vjp(of_wanted, _only(wanted, leaves))
