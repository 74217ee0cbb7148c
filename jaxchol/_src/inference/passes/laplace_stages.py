"""The stages of one pass for a latent field, at a vector of parameters.

`build` gives a vector's checked kernel, its family's density and its typical variance. The vector
has the kernel's parameters, then the family's, then steps of the weights.

The prior's columns spread over the devices. The sweeps do not, so they are a stage of their own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import pad_rows
from jaxchol._src.factors.incomplete import Incomplete, logdet_and_variances, logdet_gain
from jaxchol._src.factors.latent import latent_field
from jaxchol._src.factors.levels import Indicators
from jaxchol._src.factors.shared_prior import SharedPreconditioner, SharedPrior
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inference.laplace import absorbed_of, latent_residual, prior_of
from jaxchol._src.inference.mode import Prior, Responses, find_mode, log_joint, solved
from jaxchol._src.inference.passes.latent_levels import (
    followed_by,
    holding_effects,
    integrated_effects,
)
from jaxchol._src.inference.passes.site_correction import site_corrections
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.derived.grouped import ungrouped

_DIRECTIONS_AT_ONCE = 4  # which share their factorizations, and each hold a copy of the prior


class Rows(NamedTuple):
    sites: Array  # (S, D), by rank
    responses: tuple  # the arrays of `Responses`, with the weights at their origin
    columns: Array  # (N, p): what a step of each weight adds to the mean
    pivots: Array | None  # (m,): the ranks of any shared points
    indicators: Indicators | None  # of any groups


class SharedPart(NamedTuple):
    """As in `factors.shared_prior`."""

    absorbed: Array  # (S, m): Z
    root: Array  # (m, m), of inv(S)
    added: Array  # (S, m): (F - Z) @ root, which is a root of what adds to the covariance


class AtMode(NamedTuple):
    log_likelihood: Array
    mode: Array  # (S + q,): at the sites, then of any groups' levels
    factor: Incomplete  # of the posterior's precision, given any shared points
    shared: SharedPart | None
    correction: Array  # the sites' part of the log-likelihood
    of_effects: Array | None  # (q, q): roughly, their covariance given the weights
    gradient: Array  # in the parameter vector, with the prior held
    prior_gradient: list[Array]  # in the prior's `_entries`


class Absorbed(NamedTuple):
    """How the latent vector answers to p columns that are added to the rows' mean."""

    mode_per_step: ArrayLike  # (S + q, p): how far the mode falls as each column's weight rises
    information: ArrayLike  # (p, p), of those weights
    shared_weights: ArrayLike  # (m, p), of `mode_per_step`; m is 0 without shared points


class AroundMode(NamedTuple):
    """The Gaussian approximation at the mode."""

    of_steps: Absorbed
    of_parameters: Array  # the information of the kernel's and the family's
    slopes: Array  # (N,), of each row's log-density
    curvatures: Array  # (N,)
    shared_weights: Array | None  # (m,), of the mode


@compiled("is_exact", "mesh", work="chunks")
def prior_at(
    build: Callable, rows: Rows, point: Array, pattern: Array, is_exact: bool, mesh: Devices
) -> Prior:
    kernel, _, variance = build(point)
    field = latent_field(ungrouped(kernel)[0], rows.sites, variance, is_exact)
    return prior_of(latent_residual(field, rows.pivots), pattern, mesh)


def _joint(build: Callable, rows: Rows, point: Array, prior: Prior) -> Prior:
    """The prior of the whole latent vector."""
    if rows.indicators is None:
        return prior
    return followed_by(prior, 1 / ungrouped(build(point)[0])[1][rows.indicators.factors])


def _entries(prior: Prior) -> list[Array]:
    """All but the pattern, which is the first leaf."""
    return jax.tree.leaves(prior)[1:]


@compiled("is_normal", work="chunks")
def at_mode(
    build: Callable,
    rows: Rows,
    point: Array,
    prior: Prior,
    slots: Array,
    start: Array,
    is_normal: bool,
) -> AtMode:
    """The Laplace approximation, with the sites' corrections unless the family `is_normal`."""

    def log_likelihood(point: Array, entries: list[Array]) -> tuple[Array, tuple]:
        moved = jax.tree.unflatten(jax.tree.structure(prior), [prior.sparse.rows, *entries])
        joint, of_all = _joint(build, rows, point, moved), _responses(build, rows, point)
        latent, converged, _ = find_mode(joint, pad_rows(slots, len(start), 0), of_all, start)
        mode, responses = latent[: len(slots)], holding_effects(of_all, latent, len(slots))
        curvatures, shared = responses.by_site(responses.density.curvature, mode), None
        if is_normal:
            logdet, factor = logdet_gain(moved.sparse, slots, curvatures)
        else:
            logdet, variances, factor = logdet_and_variances(moved.sparse, slots, curvatures)
        if isinstance(moved, SharedPrior):
            absorbed = absorbed_of(moved, curvatures, jax.lax.stop_gradient(factor.matrix))
            root = moved.root_of_weights(curvatures, absorbed)
            shared = SharedPart(absorbed, root, (moved.features - absorbed) @ root)
            logdet -= 2 * jnp.log(jnp.diag(root)).sum()
        correction = jnp.zeros_like(logdet)
        if not is_normal:
            variances += (shared.added**2).sum(axis=1) if shared else 0
            correction = site_corrections(responses, mode, curvatures, variances).sum()
        of_effects = None
        if rows.indicators is not None:
            covariance, pattern = ungrouped(build(point)[0]), (prior.sparse.rows, rows.pivots)
            data = responses.sites, responses.of_rows(responses.density.curvature, mode)
            gain, of_effects = integrated_effects(
                covariance, rows.sites, pattern, rows.indicators, *data
            )
            logdet += gain
        value = log_joint(joint, of_all, latent) - logdet / 2 + correction
        return value, (
            jnp.where(converged, value, jnp.nan),
            latent,
            factor,
            shared,
            correction,
            of_effects,
        )

    gradients, results = jax.grad(log_likelihood, (0, 1), has_aux=True)(point, _entries(prior))
    return AtMode(*results, *gradients)


@compiled("is_exact", "mesh", work="chunks")
def through_prior(
    build: Callable,
    rows: Rows,
    point: Array,
    pattern: Array,
    gradient: list[Array],
    is_exact: bool,
    mesh: Devices,
) -> Array:
    """A gradient in the prior's entries as one in the parameter vector."""

    def entries(point: Array) -> list[Array]:
        return _entries(prior_at(build, rows, point, pattern, is_exact=is_exact, mesh=mesh))

    return jax.vjp(entries, point)[1](gradient)[0]


@compiled("count", "is_exact", "mesh", work="chunks")
def along_kernel(
    build: Callable,
    rows: Rows,
    point: Array,
    pattern: Array,
    gradient: list[Array],
    mode: Array,
    count: int,
    is_exact: bool,
    mesh: Devices,
) -> tuple[Array, Array]:
    """`through_prior` for the first `count` parameters, and -dQ f (count, S) for the mode f."""

    def effects(point: Array) -> tuple[Array, Array]:
        prior = prior_at(build, rows, point, pattern, is_exact=is_exact, mesh=mesh)
        pull = -jax.grad(_joint(build, rows, point, prior).energy)(mode) / 2
        return jnp.stack(list(map(jnp.vdot, gradient, _entries(prior)))).sum(), pull

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(effects, (point,), (direction,))[1]

    batches = -(-count // _DIRECTIONS_AT_ONCE)
    size = -(-count // batches)
    directions = jnp.eye(batches * size, len(point), dtype=point.dtype).reshape(batches, size, -1)
    slopes, pulls = jax.lax.map(jax.vmap(along), directions)
    return slopes.ravel()[:count], jax.lax.collapse(pulls, 0, 2)[:count]


@compiled("in_family", "is_normal", work="chunks")
def around_mode(
    build: Callable,
    rows: Rows,
    point: Array,
    prior: Prior,
    factor: Precision,
    added: Array | None,
    mode: Array,
    pulls: Array,
    in_family: int,
    is_normal: bool,
) -> AroundMode:
    """With the average information (Gilmour, Thompson and Cullis, 1995), which needs no trace.

    Let b be a parameter's change of the log joint density's gradient in the field: for the
    kernel's, the `pulls`. A parameter then has the information c - b' inv(Q + W) b / 2, where c is
    b' inv(Q) b / 2 for the kernel's, and for the family's that of the rows given the field.
    """
    responses, p = _responses(build, rows, point), rows.columns.shape[1]

    def row_slopes(responses: Responses) -> Array:
        return responses.of_rows(jax.grad(responses.density.log, 1), mode)

    curvatures = responses.of_rows(responses.density.curvature, mode)
    sites, prior = len(factor.pivots), _joint(build, rows, point, prior)
    if rows.indicators is not None:
        diagonal = prior.sparse.pivots + responses.totals(curvatures, len(mode))
        factor = followed_by(factor, diagonal[sites:]).sparse
        added = None if added is None else pad_rows(added, len(mode), 0)
    blocks = [pulls @ jax.lax.map(prior.solve, pulls).T / 2]
    if in_family:
        first = len(point) - p - in_family

        def of_family(values: Array) -> Responses:
            return _responses(build, rows, point.at[first : first + in_family].set(values))

        def gradients(values: Array) -> tuple[Array, Array]:
            return jax.grad(lambda at, f: log_joint(prior, of_family(at), f), (0, 1))(values, mode)

        hessian, of_field = jax.jacfwd(gradients)(point[first : first + in_family])
        if is_normal:  # beside a known noise, the Hessian would also count the logarithm's bend
            moves = jax.jacfwd(lambda at: row_slopes(of_family(at)))(
                point[first : first + in_family]
            )
            hessian = -moves.T @ (moves / jnp.where(curvatures > 0, curvatures, 1)[:, None]) / 2
        blocks, pulls = [*blocks, -hessian], jnp.vstack([pulls, of_field.T])

    of_steps, fields = _absorbed(prior, factor, added, responses, curvatures, rows.columns, pulls)
    of_parameters = jax.scipy.linalg.block_diag(*blocks) - pulls @ fields.T / 2
    weights = prior.weights(mode) if isinstance(prior, SharedPrior) else None
    return AroundMode(of_steps, of_parameters, row_slopes(responses), curvatures, weights)


@compiled(work="chunks")
def absorbed_by_field(
    prior: Prior,
    factor: Precision,
    added: Array | None,
    sites: Array,
    curvatures: Array,
    columns: Array,
) -> Absorbed:
    """With the effects of any groups held."""
    responses = Responses._make([None, None, None, None, sites, None])
    nothing = jnp.zeros((0, len(factor.pivots)), columns.dtype)
    return _absorbed(prior, factor, added, responses, curvatures, columns, nothing)[0]


def _absorbed(
    prior: Prior,
    factor: Precision,
    added: Array | None,
    responses: Responses,
    curvatures: Array,
    columns: Array,
    pulls: Array,
) -> tuple[Absorbed, Array]:
    """And inv(Q + W) times each of the `pulls`."""
    p, size = columns.shape[1], len(factor.pivots)
    sides = jnp.vstack([responses.totals(curvatures[:, None] * columns, size).T, pulls])
    rough = factor if added is None else SharedPreconditioner(factor, added)
    solve = functools.partial(solved, prior, responses.hessian(curvatures, size), rough)
    fields = jax.lax.map(solve, sides)

    # What the field leaves of each column, at the rows and in the prior: so nothing cancels.
    of_rows = jnp.sqrt(curvatures)[:, None] * (columns - responses.at_rows(fields[:p].T))
    of_prior = jax.lax.map(prior.whiten, fields[:p])
    information, weights = of_rows.T @ of_rows + of_prior @ of_prior.T, columns[:0]
    if isinstance(prior, SharedPrior):
        weights = jax.lax.map(prior.weights, fields[:p]).T
    return Absorbed(fields[:p].T, information, weights), fields[p:]


def _responses(build: Callable, rows: Rows, point: Array) -> Responses:
    y, family_data, mean, sites = rows.responses
    steps = point[len(point) - rows.columns.shape[1] :]
    levels = rows.indicators and len(rows.sites) + rows.indicators.of_rows
    return Responses(build(point)[1], y, family_data, mean + rows.columns @ steps, sites, levels)
