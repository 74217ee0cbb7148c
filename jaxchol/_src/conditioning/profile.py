"""The log-likelihood with the coefficients of a linear mean at their best, or integrated out."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.dense import inverse_root, orthonormaliser
from jaxchol._src.backend.derivatives import batch_first
from jaxchol._src.backend.devices import Devices
from jaxchol._src.conditioning.moments import AllTerms, Moments, Terms, moments, value_and_gradient
from jaxchol._src.factors.entries import places_in
from jaxchol._src.factors.triangular import gathered
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.field import Field


class Profile(NamedTuple):
    """The log-likelihood at the best coefficients. Only `value` is differentiable."""

    value: Array
    coefficients: Array | None  # (p, r)
    covariance: Array | None  # (p, p), of each replicate's coefficients


@compiled("reml", "mesh")
def profile(
    field: Field, y: Array, design: Array | None, terms: AllTerms, n: int, reml: bool, mesh: Devices
) -> Profile:
    """The field may be `less_shared`, and then the terms are all those of a pattern."""
    y = y.reshape(len(y), -1)
    if isinstance(field.kernel, Residual):
        field, (y, design), terms = _as_the_columns(field, (y, design), *terms)
    field, features = field.apart(mesh)
    replicates = y.shape[1]
    constant = jnp.asarray(n * replicates * math.log(2 * math.pi) / 2, y.dtype)
    if design is None:
        value = _density(field, y, features, terms, 0, False, mesh)[0]
        return Profile(value - constant, None, None)

    # An orthonormal basis and a rough fit first, since the Gram matrix squares the conditioning.
    # Any basis gives the same result, so the change of basis needs no derivative.
    design = design.reshape(len(y), -1)
    change = orthonormaliser(design)
    basis = design @ change
    p, rough = len(change), basis.T @ y
    stacked = jnp.concatenate([basis, y - basis @ rough], axis=1)
    value, gram = _density(field, stacked, features, terms, p, reml, mesh)
    if reml:
        logdet = -2 * jnp.log(jnp.abs(jnp.diag(change))).sum()
        value += replicates * (p * math.log(2 * math.pi) - logdet) / 2
    root, coefficients = least_squares(gram, p)
    root, coefficients = change @ root, change @ (rough + coefficients)
    return Profile(value - constant, *lax.stop_gradient((coefficients, root @ root.T)))


def _as_the_columns(field: Field, values: tuple, terms: Terms) -> tuple[Field, tuple, AllTerms]:
    """With the rows in the order of their lone columns, so that near ones share the caches."""
    own, n = terms.rows[:, -1].clip(0), len(field.x)
    places = places_in(terms.rows[:, -1], n)
    rows = jnp.where((terms.rows < 0) | (terms.rows >= n), terms.rows, gathered(places, terms.rows))
    values = jax.tree.map(lambda a: jnp.concatenate([a[own], a[n:]]), values)
    return Field(field.kernel, field.x[own], field.noise[own]), values, (terms._replace(rows=rows),)


def least_squares(gram: Array, p: int) -> tuple[Array, Array]:
    """A triangular square root of the coefficients' covariance, and the coefficients."""
    root = inverse_root(gram[:p, :p])
    return root, root @ (root.T @ gram[:p, p:])


def profiled(sums: Moments, p: int, reml: bool) -> Array:
    """The log-likelihood but for a constant, from the moments of [design (N, p), y]."""
    squares, logdet = jnp.trace(sums.gram[p:, p:]), sums.logdet
    if p:
        root, coefficients = least_squares(sums.gram, p)
        squares -= jnp.sum(coefficients * sums.gram[:p, p:])
        logdet -= 2 * jnp.log(jnp.diag(root)).sum() if reml else 0
    return -(squares + (len(sums.gram) - p) * logdet) / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(4, 5, 6))
def _density(
    field: Field,
    stacked: Array,
    features: Array | None,
    terms: AllTerms,
    p: int,
    reml: bool,
    mesh: Devices,
) -> tuple[Array, Array]:
    """The value for `stacked` = [design (N, p), y], and the design's rows of the Gram matrix."""
    sums = moments(field, stacked, features, terms, mesh)[0]
    return batch_first((profiled(sums, p, reml), sums.gram[:p]), (field, stacked, features, terms))


@functools.partial(_density.defjvp, symbolic_zeros=True)
def _density_jvp(p: int, reml: bool, mesh: Devices, primals: tuple, tangents: tuple) -> tuple:
    # A dot product with the gradient is linear in the tangents, so it serves both modes.
    field, stacked, features, terms = primals
    directions = [*jax.tree.leaves(tangents[:2]), tangents[2]]
    wanted = tuple(not isinstance(direction, SymbolicZero | None) for direction in directions)
    is_simple = features is None and not p  # then one pass gives the value with the gradient
    sums, shared = (None, None) if is_simple else moments(field, stacked, features, terms, mesh)
    replicates, gram = stacked.shape[1] - p, sums.gram[:p] if sums else stacked[:0]
    if p:
        # At their optimum the coefficients count as constants, and REML's determinant has the
        # gradient of further columns: the design, made orthonormal under inv(K).
        root, coefficients = least_squares(gram, p)
        mix = jnp.concatenate([-coefficients, jnp.eye(replicates, dtype=gram.dtype)])
        if reml:
            further = jnp.pad(root * math.sqrt(replicates), ((0, replicates), (0, 0)))
            mix = jnp.concatenate([mix, further], axis=1)
        stacked, shared = stacked @ mix, shared and shared._replace(weights=shared.weights @ mix)
    value, gradient = value_and_gradient((field, stacked, shared), terms, replicates, wanted, mesh)
    value = profiled(sums, p, reml) if sums else value
    if p and wanted[-2]:
        gradient[-2] @= mix.T

    pairs = zip(gradient, directions, strict=True)
    change = sum((jnp.sum(g * d) for g, d in pairs if g is not None), jnp.zeros_like(value))
    return batch_first((value, gram), primals), (change, jnp.zeros_like(gram))
