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
from jaxchol._src.factors.incomplete import Incomplete, logdet_and_variances, logdet_gain
from jaxchol._src.factors.latent import latent_field
from jaxchol._src.factors.shared_prior import SharedPreconditioner, SharedPrior
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inference.laplace import absorbed_of, latent_residual, prior_of
from jaxchol._src.inference.mode import Prior, Responses, find_mode, log_joint, solved
from jaxchol._src.inference.passes.site_correction import site_corrections

_DIRECTIONS_AT_ONCE = 4  # which share their factorizations, and each hold a copy of the prior


class Rows(NamedTuple):
    sites: Array  # (S, D), by rank
    responses: tuple  # the arrays of `Responses`, with the weights at their origin
    columns: Array  # (N, p): what a step of each weight adds to the mean
    pivots: Array | None  # (m,): the ranks of any shared points


class SharedPart(NamedTuple):
    """As in `factors.shared_prior`."""

    absorbed: Array  # (S, m): Z
    root: Array  # (m, m), of inv(S)
    added: Array  # (S, m): (F - Z) @ root, which is a root of what adds to the covariance


class AtMode(NamedTuple):
    log_likelihood: Array
    mode: Array  # (S,)
    factor: Incomplete  # of the posterior's precision, given any shared points
    shared: SharedPart | None
    correction: Array  # the sites' part of the log-likelihood
    gradient: Array  # in the parameter vector, with the prior held
    prior_gradient: list[Array]  # in the prior's `_entries`


class AroundMode(NamedTuple):
    """The Gaussian approximation at the mode."""

    mode_per_step: Array  # (S, p): how far the mode falls as each step of the weights rises
    of_steps: Array  # (p, p): their information
    of_parameters: Array  # that of the kernel's and the family's
    slopes: Array  # (N,), of each row's log-density
    curvatures: Array  # (N,)
    shared_weights: Array | None  # (m, p + 1): of `mode_per_step` and of the mode


@compiled("is_exact", "mesh", work="chunks")
def prior_at(
    build: Callable, rows: Rows, point: Array, pattern: Array, is_exact: bool, mesh: Devices
) -> Prior:
    kernel, _, variance = build(point)
    field = latent_field(kernel, rows.sites, variance, is_exact)
    return prior_of(latent_residual(field, rows.pivots), pattern, mesh)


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
        responses, shared = _responses(build, rows, point), None
        mode, converged, _ = find_mode(moved, slots, responses, start)
        curvatures = responses.by_site(responses.density.curvature, mode)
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
        value = log_joint(moved, responses, mode) - logdet / 2 + correction
        return value, (jnp.where(converged, value, jnp.nan), mode, factor, shared, correction)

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
        pull = -jax.grad(prior.energy)(mode) / 2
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
    by_site = functools.partial(
        jax.ops.segment_sum, segment_ids=responses.sites, num_segments=len(mode)
    )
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

    sides = jnp.vstack([by_site(curvatures[:, None] * rows.columns).T, pulls])
    rough = factor if added is None else SharedPreconditioner(factor, added)
    fields = jax.lax.map(functools.partial(solved, prior, by_site(curvatures), rough), sides)
    of_parameters = jax.scipy.linalg.block_diag(*blocks) - pulls @ fields[p:].T / 2

    # What the field leaves of each column, at the rows and in the prior: so nothing cancels.
    of_rows = jnp.sqrt(curvatures)[None] * (rows.columns.T - fields[:p, responses.sites])
    of_prior = jax.lax.map(prior.whiten, fields[:p])
    of_steps = of_rows @ of_rows.T + of_prior @ of_prior.T
    weights = None
    if isinstance(prior, SharedPrior):
        weights = jax.lax.map(prior.weights, jnp.vstack([fields[:p], mode[None]])).T
    slopes = row_slopes(responses)
    return AroundMode(fields[:p].T, of_steps, of_parameters, slopes, curvatures, weights)


def _responses(build: Callable, rows: Rows, point: Array) -> Responses:
    y, family_data, mean, sites = rows.responses
    steps = point[len(point) - rows.columns.shape[1] :]
    return Responses(build(point)[1], y, family_data, mean + rows.columns @ steps, sites)
