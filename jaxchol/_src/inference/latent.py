"""The likelihood of data from any family, with their latent field integrated out."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, as_jax, padded, unpadded
from jaxchol._src.conditioning import mode, propagation
from jaxchol._src.conditioning.iterative import fixed_point
from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.likelihood import LeftOut, Rows, left_out
from jaxchol._src.conditioning.posterior import LatentPosterior
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.propagation import Cavities, PseudoObservations, Responses
from jaxchol._src.conditioning.solvers.latent import noise_free
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.families.base import Density, Family, in_range, known_of, log_evidence_of
from jaxchol._src.families.names import family_of
from jaxchol._src.inference.shared import KrigingData, SharedWeights
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, typical_variance
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import Pattern, check_pattern
from jaxchol._src.patterns.thin import selected_pattern


class ExpectationPropagation(NamedTuple):
    """The result of `expectation_propagation`. All is NaN unless it `converged`.

    Attributes:
        log_likelihood: Of y, with the field integrated out.
        mean: The posterior mean of each row's eta, which includes the argument `mean`, shape (N,).
        variance: Its posterior variance, shape (N,).
        converged: Whether the rounds reached their fixed point, on a pattern that still suits x.
        repaired: As in `Laplace`.
    """

    log_likelihood: Array
    mean: Array
    variance: Array
    converged: Array
    repaired: Array


class Laplace(NamedTuple):
    """The result of `laplace`.

    Attributes:
        log_likelihood: Of y, with the field integrated out. NaN unless `converged`.
        mode: The most probable latent values, mean included, shape (N,). NaN unless `converged`.
        converged: Whether Newton's method found the mode, on a pattern that still suits x.
        repaired: How many pivots of the incomplete factor failed and were replaced. Each makes
            the log-likelihood less accurate, and a larger k is the remedy.
    """

    log_likelihood: Array
    mode: Array
    converged: Array
    repaired: Array


Result = TypeVar("Result", ExpectationPropagation, Laplace)


def expectation_propagation(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    pattern: Pattern,
    family: Family | str,
    mean: ArrayLike = 0.0,
    *,
    mesh: Mesh | None = None,
) -> ExpectationPropagation:
    r"""Integrate out a latent field f, where each y[i] follows `family` given mean[i] + f[i].

    Each row's likelihood is replaced by a normal observation $z_i$ of precision $\tau_i$, which
    leaves the posterior mean and variance of its $\eta_i$ as they are. With $q_i$ the distribution
    of $\eta_i$ given all other rows, the value is

    $$\log N(z; \text{mean}, K + \mathrm{diag}(1 / \tau)) + \sum_{i=1}^N \log
    \frac{\int p(y_i \mid \eta) \, q_i(\eta) \, d\eta}
    {\int N(z_i; \eta, 1 / \tau_i) \, q_i(\eta) \, d\eta}.$$

    It is the likelihood that `fit` maximises. A round takes $O(N k^2)$ time, after $O(N k^3)$ for
    the factor. A pattern's m shared points add m solves to each round, and $O(N m)$ memory.

    The results have first derivatives in `kernel`, `x`, `family` and `mean`. Put `jit` around a
    gradient: those of `mean` and `variance` are far slower, and are then left out unless used.

    Args:
        kernel: The field's covariance function.
        x: Points, shape (N, D) or (N,).
        y: Observations, shape (N,).
        pattern: The conditioning sets, best selected without noise. If the points move, as in a
            deep kernel, select them at each step: a stale pattern gives NaN.
        family: A name such as "bernoulli" or "poisson", or an object of `jaxchol.families`.
        mean: On the link scale, with any offset: one number, or shape (N,).
        mesh: Devices to spread the prior's columns over; by default all local ones.

    >>> x, counts = np.linspace(0, 6, 200), np.full(200, 20)
    >>> pattern = jc.select_pattern(jc.Matern(), x, k=20)
    >>> fitted = jc.expectation_propagation(jc.Matern(), x, counts, pattern, "poisson")
    >>> bool(fitted.converged), round(np.exp(fitted.mean + fitted.variance / 2)[100].item())
    (True, 20)
    """
    return _run(_propagated, log_evidence_of, (kernel, x, y, pattern, family, mean, mesh))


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
    r"""The Laplace approximation, with the arguments of `expectation_propagation`.

    With $Q = L L^\top$ from the kernel without noise, the mode $f$ and the curvature $W$ of
    $\log p(y \mid f)$, the value is

    $$\log p(y \mid f) - \frac12 f^\top Q f - \frac12 \log \det (I + Q^{-1} W).$$

    The value and the mode are differentiable in `kernel`, `x`, `family` and `mean`, to second order
    too. Where rows say little, as low counts do, the mode is off the posterior's mean.

    >>> x, counts = np.linspace(0, 6, 200), np.full(200, 20)
    >>> pattern = jc.select_pattern(jc.Matern(), x, k=20)
    >>> fitted = jc.laplace(jc.Matern(), x, counts, pattern, "poisson")
    >>> bool(fitted.converged), round(np.exp(fitted.mode[100]).item())
    (True, 20)
    """
    return _run(_at_mode, Family._density, (kernel, x, y, pattern, family, mean, mesh))


def pseudo_observations(
    field: Field, y: ArrayLike, family: Family | str, mean: ArrayLike, k: int, m: int, mesh: Devices
) -> tuple[Prior, PseudoObservations]:
    """Padded values (N, 1) less the mean, on a pattern with k points a column and m shared ones."""
    (kernel, x, _), family = field, family_of(family)
    pattern = selected_pattern(noise_free(kernel, x, k >= len(x) - 1), m, k, mesh)
    layout, rows = _checked(x, y, pattern, family, mean, mesh)
    factor, pseudo = _conditioned(kernel, layout, log_evidence_of(family, x.dtype), rows, mesh=mesh)
    if not checks.is_traced(pseudo) and np.isnan(pseudo.values).any():
        raise ValueError(
            "Expectation propagation did not converge. Check that the kernel's variance and the "
            "offset suit y on the link scale, or raise k."
        )
    return Prior(kernel, np.zeros(0), layout, factor), pseudo


def kriging_data_of(kernel: Kernel, layout: Layout, given: LatentPosterior, n: int) -> KrigingData:
    """For a latent field at n sites, which are in the order of their ranks."""
    per_weight, means, sketch, points = unpadded((*given[:3], layout.points), n)
    field = noise_free(kernel, points, layout.is_exact, layout.shared)
    xp, weights = array_library(given), None
    if given.weights is not None:
        of_weights = xp.pad(given.weights, ((0, 0), (0, sketch.shape[1])))
        weights = SharedWeights(of_weights, xp.asarray(given.weights_root))
    return KrigingData(field, xp.hstack([per_weight, means, sketch]), weights, given.precision_root)


def _checked(
    x: ArrayLike, y: ArrayLike, pattern: Pattern, family: Family, mean: ArrayLike, mesh: Devices
) -> tuple[Layout, list]:
    """The layout, and the rows' y, what the family knows of them, and mean."""
    n, y = len(x), checks.per_row("y", y, len(x), x.dtype, columns=False)
    known, mean = known_of(family, y), checks.each_or_all("mean", mean, n, x.dtype)
    layout = Layout.of(x, np.arange(n, dtype=np.int32), pattern, True, mesh)
    rows = [array_library(a).broadcast_to(a, n) for a in (in_range(family, y, known), known, mean)]
    return dataclasses.replace(layout, is_held=False), padded(rows)


def _run(stage: Callable[..., Result], closed: Callable, arguments: tuple) -> Result:
    """Check the arguments, and run a stage on them and on the part of the family that it needs."""
    kernel, x, y, pattern, family, mean, mesh = arguments
    x, family = checks.sites(x), family_of(family)
    n, kernel = len(x), checked(kernel, x)
    check_pattern("pattern", pattern, x)
    layout, rows = _checked(x, y, pattern, family, mean, mesh)
    result = stage(kernel, layout, closed(family, x.dtype), rows, mesh=mesh)
    if not checks.is_traced(result) and not result.converged:
        field = noise_free(kernel, x, layout.is_exact, pattern._shared)
        columns_of(field, pattern._whole_blocks(), pattern.order, mesh)  # raises if it is at fault
    xp = array_library(result)
    return as_jax(jax.tree.map(lambda a: xp.asarray(a)[:n] if a.ndim else a, result))


@compiled("mesh")
def _at_mode(kernel: Kernel, layout: Layout, family: Density, data: list, mesh: Devices) -> Laplace:
    y, known, mean = data
    rows = mode.LogDensities(family, y, known, mean, layout.sites >= 0)
    prior = Prior.of(kernel, layout, mesh)
    value, f, repaired = mode.approximation(prior, rows, mesh)
    value *= jnp.where(prior.is_stale(), jnp.nan, 1)
    converged = jnp.isfinite(value)
    return Laplace(value, (mean + f) * jnp.where(converged, 1, jnp.nan), converged, repaired)


@compiled("mesh")
def _propagated(
    kernel: Kernel, layout: Layout, evidence: Callable, data: list, mesh: Devices
) -> ExpectationPropagation:
    return _propagation(Prior.of(kernel, layout, mesh), evidence, data, mesh)[0]


@compiled("mesh")
def _conditioned(
    kernel: Kernel, layout: Layout, evidence: Callable, data: list, mesh: Devices
) -> tuple[ArrayLike, PseudoObservations]:
    prior = Prior.of(kernel, layout, mesh)
    result, (values, noise) = _propagation(prior, evidence, data, mesh)
    values = (values - data[2]) * jnp.where(result.converged, 1, jnp.nan)
    return prior.factor, PseudoObservations(values[:, None], noise)


def _propagation(
    prior: Prior, evidence: Callable, data: list, mesh: Devices
) -> tuple[ExpectationPropagation, PseudoObservations]:
    def leaving_out(prior: Prior, mean: Array, pseudo: PseudoObservations) -> LeftOut:
        rows = Rows((pseudo.values - mean)[:, None], pseudo.noise, jnp.zeros((0, 0), y.dtype))
        return left_out(prior, rows, False, mesh)

    (kernel, _, layout, _), (y, known, mean) = prior, data
    responses = Responses(evidence, y, known, layout.sites >= 0)
    held_prior, held_mean, held = lax.stop_gradient((prior, mean, responses))
    variance = lax.stop_gradient(typical_variance(kernel, layout.points)).max()
    start = propagation.matched(held, Cavities(held_mean, jnp.full_like(y, variance)))
    tolerance = max(1e-6, 3 * np.finfo(y.dtype).eps ** 0.5)
    given = functools.partial(leaving_out, held_prior, held_mean)
    pseudo, converged = propagation.propagate(given, held, start, tolerance)

    # The value is stationary in the cavities, which spares its gradient their slow derivatives.
    found, covariance = given(pseudo), prior.covariance(pseudo.noise, mesh)
    squares = covariance.gram((pseudo.values - mean)[:, None])[0, 0]
    constant = responses.is_row.sum(dtype=y.dtype) * math.log(2 * math.pi)
    value = propagation.log_ratio(responses, pseudo, Cavities.of(pseudo, found))
    value -= (squares + covariance.logdet + constant) / 2

    def natural(pseudo: PseudoObservations) -> Array:
        return jnp.stack([pseudo.values, jnp.ones_like(y)]) / pseudo.noise[None]

    def cavities_at(natural: Array) -> Cavities:
        pseudo = PseudoObservations(natural[0] / natural[1], 1 / natural[1])
        return Cavities.of(pseudo, leaving_out(prior, mean, pseudo))

    # The moments, unlike the value, move with the fixed point.
    matched = functools.partial(propagation.matched, responses)
    own = fixed_point(lambda own: natural(matched(cavities_at(own))), natural(pseudo))
    cavities = cavities_at(own)
    variance = 1 / (1 / cavities.variance + own[1])
    eta = variance * (cavities.mean / cavities.variance + own[0])
    converged &= jnp.isfinite(value) & ~prior.is_stale()
    value, eta, variance = (a * jnp.where(converged, 1, jnp.nan) for a in (value, eta, variance))
    result = ExpectationPropagation(value, eta, variance, converged, found.repaired)
    return result, PseudoObservations(own[0] / own[1], 1 / own[1])
