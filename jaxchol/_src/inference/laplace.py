"""The Laplace approximation for a latent field."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.derivatives import jvp_of_moving
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, as_jax, inverse, padded
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.incomplete import Incomplete, logdet_gain, slots_of
from jaxchol._src.factors.latent import latent_field, precision_of, ranked_rows
from jaxchol._src.factors.shared_prior import SharedPrior
from jaxchol._src.factors.sweeps import Precision
from jaxchol._src.families.base import Family, in_range, known_of
from jaxchol._src.families.names import family_of
from jaxchol._src.inference.mode import Curvature, Prior, Responses, find_mode, log_joint, solved
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, typical_variance
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import Pattern, check_pattern

# Of the precision: 1e-6 in float64. A shared point's precision is the inverse of its nugget, and
# multiplies the rounding in Newton's gradient.
_PIVOT_NUGGET_POWER = 3 / 8


class Laplace(NamedTuple):
    """The result of `laplace`.

    Attributes:
        log_likelihood: Of y, with the field integrated out. NaN unless `converged`.
        mode: The most probable latent values, mean included, shape (N,). NaN unless `converged`.
        converged: Whether Newton's method found the mode.
        repaired: How many pivots of the incomplete factor failed and were replaced. Each makes
            the log-likelihood less accurate, and a larger k is the remedy.
    """

    log_likelihood: Array
    mode: Array
    converged: Array
    repaired: Array


def laplace(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    pattern: Pattern,
    family: Family | str,
    mean: ArrayLike = 0.0,
    *,
    mesh: Mesh | None = None,
) -> Laplace:
    r"""Integrate out a latent field f, where each y[i] follows `family` given mean[i] + f[i].

    With $Q = L L^\top$ from the kernel without noise, the mode $f$ and the curvature $W$ of
    $\log p(y \mid f)$, the value is

    $$\log p(y \mid f) - \frac12 f^\top Q f - \frac12 \log \det (I + Q^{-1} W).$$

    The determinant is from an incomplete Cholesky factor of $Q + W$ on the pattern. The value and
    the mode are differentiable in `kernel`, `x`, `family` and `mean`, in $O(N k^3)$ time and
    $O(N k^2)$ bytes. A pattern's m shared points add their part of the determinant by m solves,
    in $O(N m (m + k^2))$ time and $O(N m)$ memory.

    Args:
        kernel: The field's covariance function.
        x: Points, shape (N, D) or (N,).
        y: Observations, shape (N,).
        pattern: The conditioning sets, best selected without noise.
        family: A name such as "bernoulli" or "poisson", or an object of `jaxchol.families`.
        mean: On the link scale, with any offset: one number, or shape (N,).
        mesh: Devices to spread the prior's columns over; by default all local ones.

    >>> x, counts = np.linspace(0, 6, 200), np.full(200, 20)
    >>> pattern = jc.select_pattern(jc.Matern(), x, k=20)
    >>> fitted = jc.laplace(jc.Matern(), x, counts, pattern, "poisson")
    >>> bool(fitted.converged), round(np.exp(fitted.mode[100]).item())
    (True, 20)
    """
    x, family = checks.sites(x), family_of(family)
    n, kernel = len(x), checked(kernel, x)
    y = checks.per_row("y", y, n, x.dtype, columns=False)
    known, mean = known_of(family, y), checks.each_or_all("mean", mean, n, x.dtype)
    check_pattern("pattern", pattern, x)
    xp = array_library(x, pattern)
    by_rank, rows = xp.asarray(pattern.order)[::-1], (in_range(family, y, known), known, mean)
    responses = Responses(family._density(x.dtype), *padded_rows(*rows, inverse(by_rank)))
    is_exact = max(block.rows.shape[1] for block in pattern._blocks) >= n
    variance = typical_variance(kernel, x)
    ranked = latent_field(kernel, xp.asarray(x)[by_rank], variance, is_exact)
    if (pivots := pattern._shared) is not None:
        ranks = xp.append(inverse(by_rank), np.int32(-1))
        ranked = latent_residual(ranked, ranks[xp.asarray(pivots)])
    fitted = _laplace(ranked.padded(), padded(ranked_rows(pattern), fill=-1), responses, mesh=mesh)
    if not checks.is_traced(fitted) and not fitted.converged:
        field = latent_residual(latent_field(kernel, x, variance, is_exact), pivots)
        # This raises if the kernel is at fault.
        columns_of(field, pattern._whole_blocks(), pattern.order, mesh)
    return fitted._replace(mode=as_jax(array_library(fitted).asarray(fitted.mode)[:n]))


def latent_residual(field: Field, pivots: ArrayLike | None) -> Field:
    return field.less_shared(pivots, float(np.finfo(field.x.dtype).eps) ** _PIVOT_NUGGET_POWER)


def prior_of(field: Field, rows: Array, mesh: Devices) -> Prior:
    has_shared = isinstance(field.kernel, Residual)
    return SharedPrior.of(field, rows, mesh) if has_shared else precision_of(field, rows, mesh)


def padded_rows(y: ArrayLike, known: ArrayLike, mean: ArrayLike, sites: ArrayLike) -> tuple:
    """The arrays of `Responses`."""
    rows = tuple(array_library(a).broadcast_to(a, y.shape) for a in (y, known, mean))
    return *padded(rows), padded(sites, fill=-1)


@compiled("mesh")
def _laplace(field: Field, rows: Array, responses: Responses, mesh: Devices) -> Laplace:
    value, f, factor = _approximate(
        prior_of(field, rows, mesh), slots_of(rows, mesh), responses, jnp.zeros_like(field.x[:, 0])
    )
    converged = jnp.isfinite(value)
    mode = (responses.mean + f[responses.sites]) * jnp.where(converged, 1, jnp.nan)
    return Laplace(value, mode, converged, factor.is_repaired.sum())


def _approximate(
    prior: Prior, slots: Array, responses: Responses, start: Array
) -> tuple[Array, Array, Incomplete]:
    """The log-likelihood, or NaN; the mode; and the factor of the posterior's precision."""
    f, converged, _ = find_mode(prior, slots, responses, lax.stop_gradient(start))
    curvature = responses.by_site(responses.density.curvature, f)
    if isinstance(prior, SharedPrior):
        gain, factor = logdet_gain(prior.sparse, slots, curvature)
        gain += _gain_of_weights(prior, curvature, factor.matrix)
    else:
        gain, factor = logdet_gain(prior, slots, curvature)
    value = log_joint(prior, responses, f) - gain / 2
    return value * jnp.where(converged, 1, np.nan), f, factor


def absorbed_of(prior: SharedPrior, curvature: Array, factor: Precision) -> Array:
    """inv(Q + W) W F: how much of each feature the residual field can stand in for."""
    diagonal = Curvature.diagonal(curvature)
    solve = jax.checkpoint(lambda f: solved(prior.sparse, diagonal, factor, curvature * f))
    return lax.map(solve, prior.features.T).T


def _gain_given(prior: SharedPrior, curvature: Array, absorbed: Array) -> Array:
    return -2 * jnp.log(jnp.diag(prior.root_of_weights(curvature, absorbed))).sum()


@jax.custom_jvp
def _gain_of_weights(prior: SharedPrior, curvature: Array, factor: Precision) -> Array:
    """The log-determinant of the weights' posterior precision."""
    return _gain_given(prior, curvature, absorbed_of(prior, curvature, factor))


@functools.partial(_gain_of_weights.defjvp, symbolic_zeros=True)
def _gain_of_weights_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # It is stationary in what is absorbed, so a first derivative needs no further solves.
    gain = functools.partial(_gain_given, absorbed=absorbed_of(*primals))
    return jvp_of_moving(gain, primals[:2], tangents[:2])
