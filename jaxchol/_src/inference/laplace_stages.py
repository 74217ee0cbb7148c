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
from jaxchol._src.factors import sweeps
from jaxchol._src.factors.incomplete import Incomplete, logdet_and_variances
from jaxchol._src.factors.latent import latent_field, precision_of
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inference.laplace import approximate
from jaxchol._src.inference.mode import Responses, find_mode, log_joint, solved
from jaxchol._src.inference.site_correction import site_corrections

_DIRECTIONS_AT_ONCE = 4  # which share their factorizations, and each hold a copy of the prior


class Rows(NamedTuple):
    sites: Array  # (S, D), by rank
    responses: tuple  # the arrays of `Responses`, with the weights at their origin
    columns: Array  # (N, p): what a step of each weight adds to the mean


class AtMode(NamedTuple):
    log_likelihood: Array
    mode: Array  # (S,)
    factor: Incomplete  # of the posterior's precision
    correction: Array  # the sites' part of the log-likelihood
    gradient: Array  # in the parameter vector, with the prior held
    prior_gradient: Precision  # in the prior's entries


class AroundMode(NamedTuple):
    """The Gaussian approximation at the mode."""

    mode_per_step: Array  # (S, p): how far the mode falls as each step of the weights rises
    of_steps: Array  # (p, p): their information
    of_parameters: Array  # that of the kernel's and the family's
    slopes: Array  # (N,), of each row's log-density
    curvatures: Array  # (N,)


@compiled("is_exact", "mesh", work="chunks")
def prior_at(
    build: Callable, rows: Rows, point: Array, pattern: Array, is_exact: bool, mesh: Devices
) -> Precision:
    kernel, _, variance = build(point)
    return precision_of(latent_field(kernel, rows.sites, variance, is_exact), pattern, mesh)


@compiled("is_normal", work="chunks")
def at_mode(
    build: Callable,
    rows: Rows,
    point: Array,
    prior: Precision,
    slots: Array,
    start: Array,
    is_normal: bool,
) -> AtMode:
    """The Laplace approximation, with the sites' corrections unless the family `is_normal`."""

    def log_likelihood(point: Array, entries: tuple) -> tuple[Array, tuple]:
        responses, precision = _responses(build, rows, point), Precision(prior.rows, *entries)
        if is_normal:
            value, mode, factor = approximate(precision, slots, responses, start)
            return value, (value, mode, factor, jnp.zeros_like(value))
        mode, converged, _ = find_mode(precision, slots, responses, start)
        curvatures = responses.by_site(responses.density.curvature, mode)
        logdet, variances, factor = logdet_and_variances(precision, slots, curvatures)
        correction = site_corrections(responses, mode, curvatures, variances).sum()
        value = log_joint(precision, responses, mode) - logdet / 2 + correction
        return value, (jnp.where(converged, value, jnp.nan), mode, factor, correction)

    with_gradients = jax.grad(log_likelihood, (0, 1), has_aux=True)
    (gradient, in_prior), (value, mode, factor, correction) = with_gradients(point, prior[1:])
    return AtMode(value, mode, factor, correction, gradient, Precision(prior.rows, *in_prior))


@compiled("is_exact", "mesh", work="chunks")
def through_prior(
    build: Callable, rows: Rows, point: Array, gradient: Precision, is_exact: bool, mesh: Devices
) -> Array:
    """A gradient in the prior's entries as one in the parameter vector."""

    def entries(point: Array) -> tuple:
        return prior_at(build, rows, point, gradient.rows, is_exact=is_exact, mesh=mesh)[1:]

    return jax.vjp(entries, point)[1](gradient[1:])[0]


@compiled("count", "is_exact", "mesh", work="chunks")
def along_kernel(
    build: Callable,
    rows: Rows,
    point: Array,
    gradient: Precision,
    mode: Array,
    count: int,
    is_exact: bool,
    mesh: Devices,
) -> tuple[Array, Array]:
    """`through_prior` for the first `count` parameters, and -dQ f (count, S) for the mode f."""

    def effects(point: Array) -> tuple[Array, Array]:
        prior = prior_at(build, rows, point, gradient.rows, is_exact=is_exact, mesh=mesh)
        pull = jax.grad(lambda f: -prior.pivots @ sweeps.residuals(prior, f) ** 2 / 2)(mode)
        return jnp.vdot(gradient.weights, prior.weights) + gradient.pivots @ prior.pivots, pull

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
    prior: Precision,
    factor: Precision,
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
    blocks = [pulls @ jax.lax.map(functools.partial(sweeps.solve, prior), pulls).T / 2]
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
    fields = jax.lax.map(functools.partial(solved, prior, by_site(curvatures), factor), sides)
    of_parameters = jax.scipy.linalg.block_diag(*blocks) - pulls @ fields[p:].T / 2

    # What the field leaves of each column, at the rows and in the prior: so nothing cancels.
    of_rows = jnp.sqrt(curvatures)[None] * (rows.columns.T - fields[:p, responses.sites])
    of_prior = jnp.sqrt(prior.pivots)[None] * jax.lax.map(
        functools.partial(sweeps.residuals, prior), fields[:p]
    )
    of_steps = of_rows @ of_rows.T + of_prior @ of_prior.T
    return AroundMode(fields[:p].T, of_steps, of_parameters, row_slopes(responses), curvatures)


def _responses(build: Callable, rows: Rows, point: Array) -> Responses:
    y, family_data, mean, sites = rows.responses
    steps = point[len(point) - rows.columns.shape[1] :]
    return Responses(build(point)[1], y, family_data, mean + rows.columns @ steps, sites)
