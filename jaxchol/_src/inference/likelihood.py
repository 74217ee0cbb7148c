"""The Vecchia log-likelihood, with an optional linear mean profiled out."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from jaxchol._src.backend import hosts
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.dense import inverse_root
from jaxchol._src.backend.derivatives import batch_first
from jaxchol._src.backend.devices import Devices, Spread
from jaxchol._src.backend.padding import array_library, padded
from jaxchol._src.factors.cholesky import orthonormaliser
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.shared import Whitened, whitened
from jaxchol._src.inference.moments import Moments, Terms, moments, value_and_gradient
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import FAILED, Field, take
from jaxchol._src.patterns.pattern import Pattern, check_pattern, refuse_shared

_ROWS_COPIED_PER_ENTRY = 4  # in the time that a second device saves on one entry


def log_likelihood(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    pattern: Pattern,
    noise: ArrayLike = 0.0,
    *,
    columns: ArrayLike | None = None,
    design: ArrayLike | None = None,
    reml: bool = False,
    mesh: Mesh | None = None,
) -> Array:
    r"""The Vecchia log-likelihood, in which each row $i$ conditions on its points $s_i$.

    $$\log p(y) = \sum_{i=1}^N \log p(y_i \mid y_{s_i})$$

    This is the density of $N(0, (L L^\top)^{-1})$ for `L = factor(kernel, x, pattern, noise)`. It
    is differentiable in `kernel`, `x`, `y`, `noise` and `design`, in either mode and to second
    order, in $O(N k^3)$ time and $O(N k)$ memory. A pattern's m shared points add
    $O(N m (m + k^2))$ time and $O(N m)$ memory.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,), or (N, r) for independent replicates.
        pattern: The conditioning sets. It may have been built with other parameters.
        noise: A variance, or one for each row, shape (N,).
        columns: Rows (B,) whose terms are summed and scaled by N / B. If they are drawn
            uniformly, the value and its gradient are unbiased. Under `jit` the time is then
            $O(B k^3)$, whatever N. Not with shared points, which tie all terms together.
        design: A matrix X (N, p), to which no constant column is added. The mean is then X b,
            with the generalised least-squares b of each replicate.
        reml: Whether to integrate b out, which adds
            $(p \log 2 \pi - \log \det X^\top L L^\top X) / 2$ for each replicate.
        mesh: Devices to spread the columns over; by default all local ones, but one for a
            batch that reads under a quarter of the rows.

    >>> x, y = np.linspace(0, 6, 200), np.zeros(200)
    >>> pattern = jc.select_pattern(jc.Matern(), x, k=20, noise=0.1)
    >>> def loss(noise):
    ...     return -jc.log_likelihood(jc.Matern(), x, y, pattern, noise)
    >>> bool(jax.grad(loss)(0.1) > 0)  # zeros need no noise to explain them
    True
    """
    x = checks.sites(x)
    n, dtype, noise = len(x), x.dtype, checks.noise(noise, x)
    y = checks.per_row("y", y, n, dtype)
    check_pattern("pattern", pattern, x)
    if hosts.is_shared(pattern._blocks[0].rows) and hosts.is_being_staged():
        pattern = dataclasses.replace(pattern, _blocks=pattern._whole_blocks(), _nonzeros=None)
    if design is not None:
        design = checks.per_row("design", design, n, dtype)
        checks.independent_columns("design", design)
    if reml and design is None:
        raise ValueError("reml integrates over the mean's coefficients: pass a design too.")
    if columns is not None and design is not None:
        raise ValueError("A design needs every column. With columns, subtract a mean from y.")
    if columns is not None:
        refuse_shared("A batch of columns", pattern._shared)
    if pattern._shared is not None:
        return _with_shared(Field(checked(kernel, x), x, noise), y, design, pattern, reml, mesh)
    given = x, noise
    devices: Devices = mesh
    if columns is None:
        terms = all_terms(pattern, dtype)
    else:
        terms = _sampled_terms(pattern, checks.indices("columns", columns, n), dtype=dtype)
        entries = sum(block.rows.size for block in terms)
        if entries < n:
            (x, y, noise), terms = _gathered((x, y, noise), terms)
        if mesh is None and _ROWS_COPIED_PER_ENTRY * entries < n:
            devices = Spread(None)  # or the caller's jit copies all the data to each device
    try:
        field = Field(checked(kernel, x), x, noise)
    except ValueError:
        checked(kernel, given[0])  # the same fault, with the caller's row numbers
        raise
    value = profile(field.padded(), *padded((y, design)), terms, n, reml=reml, mesh=devices).value
    if not checks.is_traced(value) and np.isnan(value):
        whole = Field(checked(kernel, given[0]), *given)
        columns_of(whole, pattern._whole_blocks(), pattern.order, mesh)  # raises, naming the rows
    return value


def _with_shared(
    field: Field, y: Array, design: Array | None, pattern: Pattern, reml: bool, mesh: Devices
) -> Array:
    field.refuse_exact_repeats()
    columns = [a.reshape(len(y), -1) for a in (design, y) if a is not None]
    stacked, p = array_library(columns).hstack(columns), sum(a.shape[1] for a in columns[:-1])
    white = whitened(field.less_shared(pattern._shared), pattern, stacked, mesh)
    return _shared_density(white, p=p, reml=reml)


@compiled("p", "reml")
def _shared_density(white: Whitened, p: int, reml: bool) -> Array:
    """For the whitened values of [design (N, p), y]."""
    matrix, update, values = white
    logdet = update.logdet() - 2 * jnp.log(matrix.entries[:, -1]).sum()
    logdet += len(values) * math.log(2 * math.pi)
    design, y = jnp.split(update.misfit(values), [p], axis=1)
    if p:
        change = orthonormaliser(design)
        basis = design @ change
        root = inverse_root(basis.T @ basis)  # the identity, but for its derivatives
        y -= basis @ (root @ (root.T @ (basis.T @ y)))
        if reml:
            logdet -= jnp.log(2 * math.pi * (jnp.diag(change) * jnp.diag(root)) ** 2).sum()
    return -(jnp.sum(y**2) + y.shape[1] * logdet) / 2


@compiled()
def _gathered(data: tuple, terms: tuple[Terms, ...]) -> tuple[tuple, tuple[Terms, ...]]:
    """Only the rows that the terms read, so that a step's work does not grow with the data."""
    rows = jnp.concatenate([block.rows.ravel() for block in terms])
    renamed, start = [], 0
    for block in terms:
        places = start + jnp.arange(block.rows.size, dtype=jnp.int32).reshape(block.rows.shape)
        renamed.append(block._replace(rows=jnp.where(block.rows >= 0, places, -1)))
        start += block.rows.size
    return tuple(take(a, rows) if a.ndim else a for a in data), tuple(renamed)


def all_terms(pattern: Pattern, dtype: np.dtype) -> tuple[Terms, ...]:
    terms = tuple(Terms(*block, np.ones(len(block.rows), dtype)) for block in pattern._blocks)
    return terms if hosts.is_shared(terms[0].rows) else padded(terms, fill=-1)


@compiled("dtype")
def _sampled_terms(pattern: Pattern, columns: Array, dtype: np.dtype) -> tuple[Terms, ...]:
    n = len(pattern.order)
    if len(columns) == 0:
        raise ValueError("columns is empty. Pass at least one row, or None for all.")
    valid = ((columns >= 0) & (columns < n)).all()
    terms, groups = [], jnp.where(valid, pattern.groups[columns], 0)
    for block in pattern._blocks:
        rows = jnp.where(valid, block.rows[groups], FAILED)
        members = jnp.argmax(rows == columns[:, None], axis=1, keepdims=True).astype(jnp.int32)
        inside = (groups >= 0) & (groups < len(block.rows))
        terms.append(Terms(rows, members, inside.astype(dtype) * (n / len(columns))))
        groups -= len(block.rows)
    return tuple(terms)


class Profile(NamedTuple):
    """The log-likelihood at the best coefficients. Only `value` is differentiable."""

    value: Array
    coefficients: Array | None  # (p, r)
    covariance: Array | None  # (p, p), of each replicate's coefficients


@compiled("reml", "mesh")
def profile(
    field: Field,
    y: Array,
    design: Array | None,
    terms: tuple[Terms, ...],
    n: int,
    reml: bool,
    mesh: Devices,
) -> Profile:
    field, y = field.lifted(), y.reshape(len(y), -1)
    replicates = y.shape[1]
    constant = jnp.asarray(n * replicates * math.log(2 * math.pi) / 2, y.dtype)
    if design is None:
        return Profile(_density(field, y, terms, 0, False, mesh)[0] - constant, None, None)

    # An orthonormal basis and a rough fit first, since the Gram matrix squares the conditioning.
    # Any basis gives the same result, so the change of basis needs no derivative.
    design = design.reshape(len(y), -1)
    change = orthonormaliser(design)
    basis = design @ change
    p, rough = len(change), basis.T @ y
    stacked = jnp.concatenate([basis, y - basis @ rough], axis=1)
    value, gram = _density(field, stacked, terms, p, reml, mesh)
    if reml:
        logdet = -2 * jnp.log(jnp.abs(jnp.diag(change))).sum()
        value += replicates * (p * math.log(2 * math.pi) - logdet) / 2
    root, coefficients = _least_squares(gram, p)
    root, coefficients = change @ root, change @ (rough + coefficients)
    return Profile(value - constant, *lax.stop_gradient((coefficients, root @ root.T)))


def _least_squares(gram: Array, p: int) -> tuple[Array, Array]:
    """A triangular square root of the coefficients' covariance, and the coefficients."""
    root = inverse_root(gram[:p, :p])
    return root, root @ (root.T @ gram[:p, p:])


def profiled(sums: Moments, p: int, reml: bool) -> Array:
    """The log-likelihood but for a constant, from the moments of [design (N, p), y]."""
    squares, logdet = jnp.trace(sums.gram[p:, p:]), sums.logdet
    if p:
        root, coefficients = _least_squares(sums.gram, p)
        squares -= jnp.sum(coefficients * sums.gram[:p, p:])
        logdet -= 2 * jnp.log(jnp.diag(root)).sum() if reml else 0
    return -(squares + (len(sums.gram) - p) * logdet) / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4, 5))
def _density(
    field: Field, stacked: Array, terms: tuple[Terms, ...], p: int, reml: bool, mesh: Devices
) -> tuple[Array, Array]:
    """The value for `stacked` = [design (N, p), y], and the design's rows of the Gram matrix."""
    sums = moments(field, stacked, terms, mesh)
    return batch_first((profiled(sums, p, reml), sums.gram[:p]), (field, stacked, terms))


@functools.partial(_density.defjvp, symbolic_zeros=True)
def _density_jvp(p: int, reml: bool, mesh: Devices, primals: tuple, tangents: tuple) -> tuple:
    # A dot product with the gradient is linear in the tangents, so it serves both modes.
    field, stacked, terms = primals
    directions = jax.tree.leaves(tangents[:2])
    wanted = tuple(not isinstance(direction, SymbolicZero) for direction in directions)
    replicates = stacked.shape[1] - p
    if p == 0:
        value, gradient = value_and_gradient(field, stacked, terms, replicates, wanted, mesh)
        gram = stacked[:0]
    else:
        # At their optimum the coefficients count as constants, and REML's determinant has the
        # gradient of further columns: the design, made orthonormal under inv(K).
        sums = moments(field, stacked, terms, mesh)
        value, gram = profiled(sums, p, reml), sums.gram[:p]
        root, coefficients = _least_squares(gram, p)
        mix = jnp.concatenate([-coefficients, jnp.eye(replicates, dtype=gram.dtype)])
        if reml:
            further = jnp.pad(root * math.sqrt(replicates), ((0, replicates), (0, 0)))
            mix = jnp.concatenate([mix, further], axis=1)
        _, gradient = value_and_gradient(field, stacked @ mix, terms, replicates, wanted, mesh)
        gradient[-1] = gradient[-1] @ mix.T if wanted[-1] else None

    pairs = zip(gradient, directions, strict=True)
    change = sum((jnp.sum(g * d) for g, d in pairs if g is not None), jnp.zeros_like(value))
    return batch_first((value, gram), primals), (change, jnp.zeros_like(gram))
