"""The Vecchia likelihood's sums, their derivatives and the Fisher information, in one pass.

After Guinness (arXiv:1905.08374). Let C C' be the covariance K of a column's rows, with its own row
last, u = inv(C') e for the last unit vector e, and z = inv(C) y. For each parameter, let
a = inv(C) dK u. The column's whitened value e'z then moves by (e'a)(e'z) / 2 - a'z, its
log-determinant by e'a, and its information between two parameters is a'b - (e'a)(e'b) / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.control_flow import cond, only_if
from jaxchol._src.backend.derivatives import along_each, with_jacobian
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import sum_chunks
from jaxchol._src.conditioning.moments import Terms
from jaxchol._src.factors.cholesky import packed
from jaxchol._src.factors.cholesky.batched import batch_size, factorize
from jaxchol._src.kernels.field import Field, take

Data = tuple[Field, Array]  # and values (N, R)


class Sums(NamedTuple):
    """Over the columns, for P parameters."""

    gram: Array  # (R, R): y' inv(K) y
    logdet: Array  # of K
    gram_slopes: Array  # (P, R, R)
    logdet_slopes: Array  # (P,)
    information: Array  # (P, P), of one column of y


def scoring_sums(
    data_at: Callable,
    point: Array,
    in_kernel: int,
    terms: Terms,
    spreads: Array | None,
    mesh: Devices,
) -> Sums:
    """For lone columns, at a point (P,) of which only the first `in_kernel` move the kernel.

    Where the values move with the parameters, by independent amounts, `spreads` (P, N) holds the
    standard deviations of those moves.
    """

    def lifted(point: Array) -> Data:
        field, values = data_at(point)
        return field.lifted(), values

    data, (slopes, of_values) = with_jacobian(lifted, point)
    of_kernel, of_x = jax.tree.map(lambda a: a[:in_kernel] if in_kernel else None, slopes[:2])
    jacobian = Field(of_kernel, of_x, slopes.noise), of_values

    def add(total: Sums, shared: tuple[Data, Data, Array | None], chunk: Terms) -> Sums:
        weights = jnp.maximum(chunk.weights, 0)
        rows = jnp.where(weights[None] > 0, chunk.rows.T, -1)

        def added() -> Sums:
            return jax.tree.map(jnp.add, total, _of_chunk(*shared, rows, weights))

        return cond(weights.any(), added, lambda: total)

    p, r = len(point), data[1].shape[1]
    zero = Sums(*(jnp.zeros(shape, point.dtype) for shape in ((r, r), (), (p, r, r), p, (p, p))))
    size = batch_size(data[0], terms.rows.shape[1])
    sums = sum_chunks(add, zero, (data, jacobian, spreads), terms, size, mesh)
    return sums._replace(gram_slopes=sums.gram_slopes + sums.gram_slopes.swapaxes(1, 2))


def _of_chunk(
    data: Data, jacobian: Data, spreads: Array | None, rows: Array, weights: Array
) -> Sums:
    """For rows (S, B). Of the Gram matrix's slopes it gives one of the two mirror halves."""
    (field, values), (slopes, of_values) = data, jacobian
    of_points = None if slopes.x is None else jnp.moveaxis(_at(slopes.x, rows), -1, 1)
    inputs, along = (field.kernel, packed.points_of(field, rows)), (slopes.kernel, of_points)
    matrices, of_matrices = along_each(lambda both: packed.covariances(*both), inputs, along)
    cholesky = factorize(field, rows, matrices)
    last = jnp.zeros((len(rows), 1, len(weights)), weights.dtype).at[-1].set(1)
    u = cholesky.solve(last, transpose=True)[:, 0]

    of_noise = _at(slopes.noise, rows) if field.noise.ndim else slopes.noise[:, None, None]
    pushed = of_noise * u[None]  # dK u: (P, S, B)
    if of_matrices is not None:
        # The branch keeps the products out of the transposes below, where they lose their vectors.
        times = jax.vmap(packed.times, (0, None))
        products = only_if(weights[0] >= 0, lambda: times(of_matrices, u))
        pushed += jnp.pad(products, ((0, len(pushed) - len(products)), (0, 0), (0, 0)))
    sides = jnp.concatenate([pushed.swapaxes(0, 1), take(values, rows).swapaxes(1, 2)], axis=1)
    solved = cholesky.solve(sides)

    # With the last row halved, one product gives both a'b - (e'a)(e'b) / 2 and the moves of e'z.
    p, halved = len(pushed), jnp.append(jnp.ones(len(rows) - 1, u.dtype), 0.5)
    a, white = solved[:, :p] * halved[:, None, None] * weights[None, None], solved[-1, p:]
    products = packed.weighted_sum(a[:, :, None], solved[:, None])
    moves = -products[:, p:]
    if of_values is not None:
        moves += jnp.einsum("sb,psbr->prb", u * weights[None], _at(of_values, rows))
    information = products[:, :p].sum(axis=2)
    if spreads is not None:
        moved = _at(spreads, rows) * u[None]
        information += jnp.einsum("psb,qsb->pq", moved * weights[None, None], moved)
    scales = jnp.where(rows[-1] >= 0, cholesky.scale[-1], 1)
    gram, logdet = (white * weights[None]) @ white.T, -2 * jnp.log(scales) @ weights
    return Sums(gram, logdet, moves @ white.T, solved[-1, :p] @ weights, information)


def _at(slopes: Array, rows: Array) -> Array:
    """From (P, N, ...) to (P, S, B, ...)."""
    return jax.vmap(take, (0, None))(slopes, rows)
