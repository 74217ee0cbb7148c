"""The columns of a chunk of supernodes, with derivatives that never enter the elimination.

Let C C' be a supernode's covariance K. Its member at place p has the column u = inv(C') e_p, and
K_p is the block of K up to p. Then

    du = u (u' dK u) / 2 - inv(K_p) dK u,

which takes one more solve with C. Transposed, it gives K a cotangent of rank two.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import alike, if_any
from jaxchol._src.backend.derivatives import linear_map
from jaxchol._src.factors.cholesky import packed
from jaxchol._src.factors.cholesky.batched import Cholesky, factorize, pick_members
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import Block


class Factored(NamedTuple):
    """The covariances of B supernodes, which carry all derivatives, and their constant factors."""

    matrices: Array  # packed, without the noise
    noise: Array  # (S, B)
    members: Array  # (M, B)
    cholesky: Cholesky

    def places(self) -> Array:
        """Shape (S, 1, 1), to compare with the members."""
        return jnp.arange(len(self.noise), dtype=jnp.int32)[:, None, None]

    def units(self) -> Array:
        """Each member's e_p: shape (S, M, B)."""
        return (self.places() == self.members[None]).astype(self.noise.dtype)

    def solve(self, vectors: Array) -> Array:
        """inv(K_p) v, with zeros after p, for a vector for each member: shape (S, M, B)."""

        def substitute(_: object, b: Array) -> Array:
            white = jnp.where(self.places() <= self.members[None], self.cholesky.solve(b), 0)
            return self.cholesky.solve(white, transpose=True)

        def times(v: Array) -> Array:
            # This serves only derivatives, between two solves, so it need not be cut at p.
            products = _products(self.matrices, v.swapaxes(0, 1)).swapaxes(0, 1)
            return products + self.noise[:, None] * v

        return lax.custom_linear_solve(times, vectors, substitute, symmetric=True)


@jax.jit  # traced once for its several uses
def _products(matrices: Array, vectors: Array) -> Array:
    """K v without the noise, for vectors (M, S, B)."""
    return jax.vmap(packed.times, (None, 0))(matrices, vectors)


def factored(field: Field, rows: Array, members: Array, matrices: Array | None = None) -> Factored:
    """For `rows` (S, B) and `members` (M, B), whose packed `matrices` may be at hand."""
    if matrices is None:
        matrices = packed.covariances(field.kernel, packed.points_of(field, rows))
    cholesky = factorize(lax.stop_gradient(field), rows, lax.stop_gradient(matrices))
    return alike(Factored(matrices, field.noise_at(rows), members, cholesky))


@jax.custom_jvp
def member_columns(chunk: Factored) -> tuple[Array, Array]:
    """For each member, the diagonal entry (M, B) and the column (S, M, B); zero for padding."""
    columns = chunk.cholesky.solve(chunk.units(), transpose=True)
    return pick_members(chunk.cholesky.scale, chunk.members), columns


@member_columns.defjvp
def _member_columns_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple:
    (chunk,), (change,) = primals, tangents
    diagonal, u = member_columns(chunk)
    by_member = u.swapaxes(0, 1)
    times_u = functools.partial(_products, vectors=by_member)
    transposed = functools.partial(packed.outer, by_member)
    products = linear_map(times_u, times_u, transposed, change.matrices)
    pushed = products.swapaxes(0, 1) + change.noise[:, None] * u
    half = (u * pushed).sum(axis=0) / 2
    return (diagonal, u), (-half * diagonal, half[None] * u - chunk.solve(pushed))


@jax.checkpoint
def columns_of_chunk(field: Field, chunk: Block) -> tuple[Array, Array]:
    """For each member, the diagonal entry (B, M) and the column (B, M, S)."""
    rows, members = chunk.rows.T, chunk.members.T
    # The branch also keeps the chunk's slices and transposes out of the loops over pairs.
    is_used = (members >= 0).any()
    diagonal, columns = if_any(is_used, lambda: member_columns(factored(field, rows, members)))
    return diagonal.T, columns.T
