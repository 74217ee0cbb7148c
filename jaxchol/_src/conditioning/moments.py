"""The sums over columns that make up a Vecchia likelihood, and their closed-form gradient.

Let C C' be the covariance of a supernode's rows and z = inv(C) y. Its member at place p adds
-|z[p]|^2 / 2 - log C[p, p]. The gradient of that in the covariance is the symmetric part of u v',
with u = inv(C') e_p and v = h - u / 2 for each replicate. Here h = inv(K_p) t - u (u't) / 2, for
t = y z[p] and the covariance K_p of the rows up to p. So the elimination is never differentiated,
and nothing outlives its chunk.

With shared points the covariance is what their features F leave, and F has weights w with a
standard normal prior. For U = L'F, their posterior covariance is G = inv(I + U'U). The gradient is
then that of the columns y - F w with w held, and of the further columns F root(G).

Rows of y beyond the field's are independent of all others, with unit variance.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.control_flow import cond, if_any
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import sum_chunks
from jaxchol._src.factors.cholesky import packed
from jaxchol._src.factors.cholesky.batched import Cholesky, batch_size
from jaxchol._src.factors.cholesky.columns import Factored, factored, member_columns
from jaxchol._src.factors.cholesky.packed import weighted_sum
from jaxchol._src.factors.entries import with_factors
from jaxchol._src.factors.features import combined, explained, weighed
from jaxchol._src.factors.low_rank import low_rank
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import Field, take

Total = TypeVar("Total")


class Terms(NamedTuple):
    """A block of a pattern, with a weight for each supernode. Those of weight zero cost little."""

    rows: ArrayLike
    members: ArrayLike
    weights: ArrayLike


AllTerms = tuple[Terms, ...]  # of each block of a pattern


class Moments(NamedTuple):
    gram: ArrayLike  # (R, R): y' inv(K) y
    logdet: ArrayLike  # of K


class Shared(NamedTuple):
    """What the gradient needs of shared points, for one block of lone columns."""

    features: Array  # (N, m): F
    weights: Array  # (m, R): the mean of w, given each column of y
    moved: Array  # U G, with a row for each column
    factors: Cholesky  # of the columns, as `with_factors` gives them


def moments(
    field: Field, y: Array, features: Array | None, terms: AllTerms, mesh: Devices
) -> tuple[Moments, Shared | None]:
    """The approximate moments of the columns of `y` (N, R)."""

    def add(total: Moments, _: None, field: Field, y: Array, chunk: Terms) -> Moments:
        diagonal, white = _whiten(factored(field, chunk.rows, chunk.members), _at(y, chunk))[:2]
        gram = jnp.einsum("mrb,msb->rs", white * chunk.weights[None, None], white)
        return Moments(total.gram + gram, total.logdet + _logdet(diagonal, chunk))

    if features is None:
        zero = Moments(jnp.zeros((y.shape[1],) * 2, y.dtype), jnp.zeros((), y.dtype))
        sums, shared = _sum_terms(add, zero, (field, y), terms, None, mesh), None
    else:
        entries, white, columns, factors = with_factors(field, features, y, terms[0].rows, mesh)
        update = low_rank(columns)
        weights = update.weights(white)
        white -= update.columns @ weights
        diagonal = jnp.where(entries[:, -1] == 0, 1, entries[:, -1])
        logdet = update.logdet() - 2 * jnp.log(diagonal).sum()
        sums = Moments(white.T @ white + weights.T @ weights, logdet)
        shared = Shared(features, weights, columns @ (update.root @ update.root.T), factors)
    beyond = y[len(field.x) :]
    return sums._replace(gram=sums.gram + beyond.T @ beyond), shared


def value_and_gradient(
    data: tuple[Field, Array, Shared | None],
    terms: AllTerms,
    replicates: int,
    wanted: tuple,
    mesh: Devices,
) -> tuple[Array, list]:
    """-(trace(gram) + replicates * logdet) / 2, and its gradient in the leaves of field, y and F.

    `wanted` says which leaves need one; the others get None. With shared points the value lacks
    their weights' terms.
    """

    def add(
        total: tuple, known: tuple, field: Field, y: Array, shared: tuple, chunk: Terms
    ) -> tuple:
        value, (*of_kernel, of_x, of_noise, of_y, of_features) = total
        matrices, pull_back = _covariances(field, chunk.rows, wanted[:-3])
        matrices -= explained(shared[0], chunk.rows.T) if shared else 0
        covariance = factored(field, chunk.rows, chunk.members, matrices)
        if shared:  # then only second derivatives need the matrices
            factors = (a.reshape(-1, len(a)) for a in known[1])
            covariance = covariance._replace(cholesky=Cholesky(*factors))
        diagonal, white, u = _whiten(covariance, near := _at(y, chunk))
        weighted = white * chunk.weights[None, None]
        value -= (jnp.sum(white * weighted) + replicates * _logdet(diagonal, chunk)) / 2
        rows = jnp.maximum(chunk.rows, 0)  # padding adds zeros
        t = weighted_sum(near.swapaxes(0, 1)[:, :, None], white.swapaxes(0, 1)[:, None])
        if shared:
            (features, weights), moved = shared, replicates * known[0]
            t += weighed(features, rows.T, moved).T[:, None]
        h = if_any(rows[0, 0] >= 0, lambda: covariance.solve(t) - u * weighted_sum(u, t)[None] / 2)
        u, v = u.swapaxes(0, 1), (h - replicates / 2 * u).swapaxes(0, 1) * chunk.weights[None, None]

        *kernel, points = pull_back(packed.outer(u, v))[0]
        of_kernel = jax.tree.map(jnp.add, of_kernel, kernel)
        if of_x is not None:
            of_x = of_x.at[rows].add(jnp.moveaxis(points, 0, -1))
        if of_noise is not None:
            slopes = weighted_sum(u, v)
            of_noise = of_noise.at[rows].add(slopes) if of_noise.ndim else of_noise + slopes.sum()
        if of_y is not None:
            of_y = of_y.at[rows].add(-weighted_sum(u[..., None], weighted.swapaxes(1, 2)[:, None]))
        if of_features is not None:
            along_v = combined(features, rows.T, v[0].T) + moved - (weights @ white[0]).T
            slopes = u.T * along_v[:, None] + v.T * combined(features, rows.T, u[0].T)[:, None]
            of_features = of_features.at[rows.T].add(-slopes, mode="promise_in_bounds")
        return value, [*of_kernel, of_x, of_noise, of_y, of_features]

    (field, y, given), n, shared, known = data, len(data[0].x), None, None
    if given:
        shared, known = given[:2], given[2:]
        y = y.at[:n].add(-(given.features @ given.weights)[:n])
    leaves = [*jax.tree.leaves((field, y)), given and given.features]
    # Zeros that wait for the first pass can reuse its memory.
    zeros_like = functools.partial(jnp.full_like, fill_value=0 * y[0, 0] if given else 0)
    zero = jax.tree.map(zeros_like, (y[0, 0], _only(wanted, leaves)))
    value, gradient = _sum_terms(add, zero, (field, y, shared), terms, known, mesh)
    gradient[-2] = gradient[-2].at[n:].set(-y[n:]) if wanted[-2] else None
    return value - jnp.sum(y[n:] ** 2) / 2, gradient


def _only(wanted: tuple[bool, ...], leaves: list) -> list:
    return [leaf if want else None for leaf, want in zip(leaves, wanted, strict=True)]


def _sum_terms(
    add: Callable, zero: Total, data: tuple, terms: AllTerms, known: tuple | None, mesh: Devices
) -> Total:
    """`data` begins with the field. What is `known` of each column stays on its device."""

    @jax.checkpoint  # keeps second derivatives in O(N k) memory
    def add_chunk(total: Total, data: tuple, columns: tuple[Terms, tuple]) -> Total:
        (chunk, known), weights = columns, jnp.maximum(columns[0].weights, 0)
        rows, members = (jnp.where(weights[None] > 0, a.T, -1) for a in chunk[:2])
        terms = Terms(rows, members, weights)
        return cond(weights.any(), lambda: add(total, known, *data, terms), lambda: total)

    def of_block(block: Terms) -> Total:
        size = batch_size(data[0], block.rows.shape[1])
        return sum_chunks(add_chunk, zero, data, (block, known), size, mesh, in_runs=bool(known))

    parts = map(of_block, terms)
    return jax.tree.map(lambda *parts: functools.reduce(jnp.add, parts), *parts)


def _at(y: Array, chunk: Terms) -> Array:
    """Shape (S, R, B)."""
    return take(y, chunk.rows).swapaxes(1, 2)


def _logdet(diagonal: Array, chunk: Terms) -> Array:
    return -2 * jnp.sum(jnp.log(jnp.where(chunk.members >= 0, diagonal, 1)) * chunk.weights[None])


def _whiten(covariance: Factored, y: Array) -> tuple[Array, Array, Array]:
    """For each member, 1 / C[p, p] (M, B), z[p] (M, R, B) and u (S, M, B)."""
    diagonal, u = member_columns(covariance)
    return diagonal, weighted_sum(u[:, :, None], y[:, None]), u


def _covariances(field: Field, rows: Array, wanted: tuple[bool, ...]) -> tuple[Array, Callable]:
    """The packed matrices, and their pull-back to the `wanted` leaves of (kernel, points)."""
    leaves, structure = jax.tree.flatten((field.kernel, packed.points_of(field, rows)))

    def of_wanted(free: list) -> Array:
        merged = (held if new is None else new for held, new in zip(leaves, free, strict=True))
        return packed.covariances(*jax.tree.unflatten(structure, merged))

    return jax.vjp(of_wanted, _only(wanted, leaves))
