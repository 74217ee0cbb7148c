"""The fast path: the response solver, in one pass over the columns.

Each column's term then stands alone, so no factor is stored, and a sample of the terms can stand
for all. The problem's layout needs no table, and has no `sites` unless some repeat. Only
`gradient_pass` heeds shared points, which take a second pass and all the terms.

The slopes and the information follow Guinness (arXiv:1905.08374). Let C C' be the covariance K of a
column's rows, with its own row last, u = inv(C') e for the last unit vector e, and z = inv(C) y.
For each parameter, let a = inv(C) dK u. The column's whitened value e'z then moves by
(e'a)(e'z) / 2 - a'z, its log-determinant by e'a, and its information between two parameters is
a'b - (e'a)(e'b) / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import cond, only_if
from jaxchol._src.backend.derivatives import along_each, with_jacobian
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import sum_chunks
from jaxchol._src.conditioning.likelihood import Problem
from jaxchol._src.conditioning.moments import Terms
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.conditioning.profile import Profile, profile
from jaxchol._src.factors.cholesky import packed
from jaxchol._src.factors.cholesky.batched import batch_size, factorize
from jaxchol._src.kernels.derived.grouped import ungrouped
from jaxchol._src.kernels.field import Field, take

Data = tuple[Field, Array]  # and values (N, R)


class Sums(NamedTuple):
    """Over the columns, for P parameters."""

    gram: Array  # (R, R): y' inv(K) y
    logdet: Array  # of K
    gram_slopes: Array  # (P, R, R)
    logdet_slopes: Array  # (P,)
    information: Array  # (P, P), of one column of y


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
        return _scoring_sums(data_at, point, in_kernel, terms, None, mesh)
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
    means = _scoring_sums(data_at, point, in_kernel, terms, spreads, mesh)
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


def _scoring_sums(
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
