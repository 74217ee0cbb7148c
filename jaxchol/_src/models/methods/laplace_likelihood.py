"""The compiled stages of the Laplace likelihood.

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
from jaxchol._src.factors.incomplete import Incomplete
from jaxchol._src.factors.latent import latent_field, precision_of
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.inference.laplace import approximate
from jaxchol._src.inference.mode import Responses, solved

_SKETCH_WIDTH = 64  # its error is then below that of the incomplete factor


class Rows(NamedTuple):
    sites: Array  # (S, D), by rank
    responses: tuple  # the arrays of `Responses`, with the weights at their origin
    columns: Array  # (N, p): of the `Block`, whose steps end the parameter vector


class AtMode(NamedTuple):
    log_likelihood: Array
    mode: Array  # (S,)
    factor: Incomplete  # of the posterior's precision
    gradient: Array  # in the parameter vector, with the prior held
    prior_gradient: Precision  # in the prior's entries


class AroundMode(NamedTuple):
    """The Gaussian approximation at the mode."""

    mode_per_step: Array  # (S, p): how far the mode falls as each step of the weights rises
    information: Array  # (p, p), of those steps
    sketch: Array  # (S, width): nearly a root of the field's covariance
    slopes: Array  # (N,), of each row's log-density
    curvatures: Array  # (N,)


@compiled("is_exact", "mesh")
def prior_at(
    build: Callable, rows: Rows, point: Array, pattern: Array, is_exact: bool, mesh: Devices
) -> Precision:
    kernel, _, variance = build(point)
    return precision_of(latent_field(kernel, rows.sites, variance, is_exact), pattern, mesh)


@compiled()
def at_mode(
    build: Callable, rows: Rows, point: Array, prior: Precision, slots: Array, start: Array
) -> AtMode:
    def log_likelihood(point: Array, entries: tuple) -> tuple[Array, tuple]:
        responses = _responses(build, rows, point)
        approximation = approximate(Precision(prior.rows, *entries), slots, responses, start)
        return approximation[0], approximation

    with_gradients = jax.grad(log_likelihood, (0, 1), has_aux=True)
    (gradient, in_prior), (value, mode, factor) = with_gradients(point, prior[1:])
    return AtMode(value, mode, factor, gradient, Precision(prior.rows, *in_prior))


@compiled("is_exact", "mesh")
def through_prior(
    build: Callable, rows: Rows, point: Array, gradient: Precision, is_exact: bool, mesh: Devices
) -> Array:
    """A gradient in the prior's entries as one in the parameter vector."""

    def entries(point: Array) -> tuple:
        return prior_at(build, rows, point, gradient.rows, is_exact=is_exact, mesh=mesh)[1:]

    return jax.vjp(entries, point)[1](gradient[1:])[0]


@compiled()
def around_mode(
    build: Callable, rows: Rows, point: Array, prior: Precision, factor: Precision, mode: Array
) -> AroundMode:
    responses = _responses(build, rows, point)
    slopes = responses.of_rows(jax.grad(responses.density.log, 1), mode)
    curvatures = responses.of_rows(responses.density.curvature, mode)
    by_site = functools.partial(
        jax.ops.segment_sum, segment_ids=responses.sites, num_segments=len(mode)
    )

    def smoothed(column: Array) -> tuple[Array, Array]:
        # What is left to the rows and to the prior: a sum of squares, so nothing cancels.
        field = solved(prior, by_site(curvatures), factor, by_site(curvatures * column))
        of_rows = jnp.sqrt(curvatures) * (column - field[responses.sites])
        return field, jnp.append(of_rows, jnp.sqrt(prior.pivots) * sweeps.residuals(prior, field))

    fields, left = jax.lax.map(smoothed, rows.columns.T)
    sketch = sweeps.sketch(factor, _SKETCH_WIDTH)
    return AroundMode(fields.T, left @ left.T, sketch, slopes, curvatures)


def _responses(build: Callable, rows: Rows, point: Array) -> Responses:
    y, family_data, mean, sites = rows.responses
    steps = point[len(point) - rows.columns.shape[1] :]
    return Responses(build(point)[1], y, family_data, mean + rows.columns @ steps, sites)
