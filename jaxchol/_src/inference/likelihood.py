"""The Vecchia log-likelihood, with an optional linear mean profiled out."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend import hosts
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices, Spread
from jaxchol._src.backend.padding import array_library, padded
from jaxchol._src.conditioning.layout import all_terms
from jaxchol._src.conditioning.moments import Terms
from jaxchol._src.conditioning.profile import profile
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.absent import absent_rows, filled_in, vast_noise
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import FAILED, Field, take
from jaxchol._src.patterns.pattern import Pattern, check_pattern, lone_block, refuse_shared

OfPoint = Callable[[Array], Array]

_ROWS_COPIED_PER_ENTRY = 4  # in the time that a second device saves on one entry


def log_likelihood(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    pattern: Pattern,
    noise: ArrayLike | OfPoint = 0.0,
    *,
    mean: ArrayLike | OfPoint = 0.0,
    columns: ArrayLike | None = None,
    design: ArrayLike | None = None,
    reml: bool = False,
    mesh: Mesh | None = None,
) -> Array:
    r"""The Vecchia log-likelihood, in which each row $i$ conditions on its points $s_i$.

    $$\log p(y) = \sum_{i=1}^N \log p(y_i \mid y_{s_i})$$

    This is the density of $N(0, (L L^\top)^{-1})$ for `L = factor(kernel, x, pattern, noise)`. It
    is differentiable in `kernel`, `x`, `y`, `noise`, `mean` and `design`, in either mode and to
    second order, in $O(N k^3)$ time and $O(N k)$ memory. A pattern's m shared points add
    $O(N m (m + k^2))$ time and $O(N (m + k^2))$ memory.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,), or (N, r) for independent replicates.
        pattern: The conditioning sets. It may have been built with other parameters.
        noise: A variance; one for each row, shape (N,); or a function of one point (D,). A row
            with `inf` is absent, whatever its x and y hold, and its gradients are zero.
        mean: Of y, likewise. A function runs only on the rows that `columns` read.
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
    of_noise, of_mean = (a if callable(a) else None for a in (noise, mean))
    noise, mean = (0.0 if callable(a) else a for a in (noise, mean))
    x, noise, y, mean, design = filled_in(x, noise, y, mean, design)
    n, dtype = len(x), x.dtype
    y, mean = checks.per_row("y", y, n, dtype), checks.each_or_all("mean", mean, n, dtype)
    check_pattern("pattern", pattern, x)
    if hosts.is_shared(pattern._blocks[0].rows) and hosts.is_being_staged():
        pattern = dataclasses.replace(pattern, _blocks=pattern._whole_blocks(), _nonzeros=None)
    if design is not None:
        design = checks.per_row("design", design, n, dtype)
        checks.independent_columns("design", design)
    if reml and design is None:
        raise ValueError("reml integrates over the mean's coefficients: pass a design too.")
    if columns is not None and design is not None:
        raise ValueError("A design needs every column. With columns, pass a mean instead.")
    if columns is not None:
        refuse_shared("A batch of columns", pattern._shared)
    given = x, noise
    devices: Devices = mesh
    if columns is None:
        terms = all_terms(pattern, dtype)
    else:
        batch = _sampled_terms(pattern, checks.indices("columns", columns, n), dtype=dtype)
        if (entries := batch.rows.size) < n:
            (x, y, noise, mean), batch = _gathered((x, y, noise, mean), batch)
        terms = (batch,)
        if mesh is None and _ROWS_COPIED_PER_ENTRY * entries < n:
            devices = Spread(None)  # or the caller's jit copies all the data to each device
    x, y, noise = _evaluated(of_noise, of_mean, (x, y, noise, mean))
    try:
        field = Field(checked(kernel, x), x, noise)
    except ValueError:
        checked(kernel, given[0])  # the same fault, with the caller's row numbers
        raise
    if pattern._shared is not None:
        field.refuse_exact_repeats()
    residual = field.less_shared(pattern._shared).padded()
    value = profile(residual, *padded((y, design)), terms, n, reml=reml, mesh=devices)[0]
    if not checks.is_traced(value) and np.isnan(value):
        whole = Field(checked(kernel, given[0]), *given) if len(x) < n else field
        whole = whole.less_shared(pattern._shared)
        columns_of(whole, pattern._whole_blocks(), pattern.order, mesh)  # raises, naming the rows
    if (is_absent := absent_rows(noise)) is None:
        return value
    # Each absent row's term is the density of zero under its vast noise.
    own = is_absent if columns is None else jnp.asarray(is_absent)[batch.rows[:, -1]]
    count = own.sum(dtype=dtype) * (1 if columns is None else n / len(own))
    return value + count * (y.size // len(y) * math.log(2 * math.pi * vast_noise(dtype)) / 2)


def less_mean(y: ArrayLike, mean: ArrayLike) -> ArrayLike:
    """For y (N,) or (N, r), and a mean () or (N,)."""
    return y - (mean[:, None] if mean.ndim and y.ndim == 2 else mean)


def _evaluated(of_noise: OfPoint | None, of_mean: OfPoint | None, rows: tuple) -> tuple:
    """From the rows' x, y, noise and mean to their x, residuals and noise."""
    x, y, noise, mean = rows

    def at_points(name: str, function: OfPoint) -> Array:
        values = jax.vmap(lambda point: jnp.asarray(function(point), x.dtype))(x)
        if values.size != len(x):
            raise ValueError(f"{name} must return one number for a point, not {values.shape[1:]}.")
        return values.ravel()

    if of_noise:
        x, noise, y, mean = filled_in(x, at_points("noise", of_noise), y, mean)
    if of_mean:
        mean = checks.floats("mean", at_points("mean", of_mean))
    if (is_absent := absent_rows(noise)) is not None:
        mean = array_library(mean, is_absent).where(is_absent, 0, mean)
    return x, less_mean(y, mean), noise


@compiled()
def _gathered(data: tuple, terms: Terms) -> tuple[tuple, Terms]:
    """Only the rows that the terms read, so that a step's work does not grow with the data."""
    places = jnp.arange(terms.rows.size, dtype=jnp.int32).reshape(terms.rows.shape)
    renamed = terms._replace(rows=jnp.where(terms.rows >= 0, places, -1))
    return tuple(take(a, terms.rows.ravel()) if a.ndim else a for a in data), renamed


@compiled("dtype")
def _sampled_terms(pattern: Pattern, columns: Array, dtype: np.dtype) -> Terms:
    n = len(pattern.order)
    if len(columns) == 0:
        raise ValueError("columns is empty. Pass at least one row, or None for all.")
    rows = jnp.where(((columns >= 0) & (columns < n)).all(), pattern._sets_of(columns), FAILED)
    return Terms(*lone_block(rows), jnp.full(len(columns), n / len(columns), dtype))
