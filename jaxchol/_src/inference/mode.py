"""The most probable latent field, by Newton's method with preconditioned conjugate gradients."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import cond, while_loop
from jaxchol._src.backend.derivatives import jvp_of_moving
from jaxchol._src.factors import incomplete
from jaxchol._src.factors.shared_prior import SharedPreconditioner, SharedPrior
from jaxchol._src.factors.sweeps import Precision, gathered
from jaxchol._src.families.base import Density, OfRow

_MOST_STEPS, _MOST_HALVINGS, _MOST_ITERATIONS = 200, 200, 300
_STEP_TOLERANCE = 1e-4  # of conjugate gradients in a Newton step, as a ratio of energies
_NEAR = 1.0  # the gain below which Newton's method trusts a negative curvature

Prior = Precision | SharedPrior
Preconditioner = Precision | SharedPreconditioner


class Responses(NamedTuple):
    """The observations, all of shape (N,), as functions of the field f (S,) at the sites.

    With groups, f goes on with the effect of each level, and a row adds those of its `levels`.
    """

    density: Density
    y: Array
    known: Array
    mean: Array
    sites: Array  # the rank of each one's site; -1 for padding
    levels: Array | None = None  # (N, g): their places in f

    def at_rows(self, f: Array) -> Array:
        own = gathered(f, self.sites)
        return own if self.levels is None else own + gathered(f, self.levels).sum(axis=1)

    def totals(self, of_rows: Array, size: int) -> Array:
        """The transpose of `at_rows`, for values that are zero at the padding."""
        places = [self.sites, *(() if self.levels is None else self.levels.T)]
        return functools.reduce(jnp.add, (jax.ops.segment_sum(of_rows, a, size) for a in places))

    def of_rows(self, function: OfRow, f: Array) -> Array:
        values = jax.vmap(function)(self.y, self.mean + self.at_rows(f), self.known)
        return jnp.where(self.sites >= 0, values, 0)

    def by_site(self, function: OfRow, f: Array) -> Array:
        return self.totals(self.of_rows(function, f), len(f))

    def slopes(self, f: Array) -> Array:
        return self.by_site(jax.grad(self.density.log, 1), f)

    def bends(self, f: Array) -> Array:
        """Minus the rows' second derivatives: negative where the density is not log-concave."""
        return -self.of_rows(jax.grad(jax.grad(self.density.log, 1), 1), f)

    def hessian(self, of_rows: Array, size: int) -> "Curvature":
        if self.levels is None:
            return Curvature.diagonal(self.totals(of_rows, size))
        # No preconditioner knows how a level's effect trades off against the field at its sites.
        return Curvature(
            lambda v: self.totals(of_rows * self.at_rows(v), size), 10 * _MOST_ITERATIONS
        )


class Curvature(NamedTuple):
    """The matrix W that the data add to the prior's precision Q."""

    times: Callable[[Array], Array]
    most_iterations: int = _MOST_ITERATIONS

    @classmethod
    def diagonal(cls, entries: Array) -> "Curvature":
        return cls(functools.partial(jnp.multiply, entries))


class Mode(NamedTuple):
    field: Array  # (S,), without the mean
    converged: Array
    preconditioner: Preconditioner


def _preconditioner(prior: Prior, slots: Array, diagonal: Array) -> Preconditioner:
    if isinstance(prior, SharedPrior):
        return prior.preconditioner(slots, diagonal)
    return incomplete.factorize(prior, slots, diagonal).matrix


def log_joint(prior: Prior, responses: Responses, f: Array) -> Array:
    """log p(y | f) - f' Q f / 2."""
    penalty = prior.energy(f)
    return responses.of_rows(responses.density.log, f).sum() - penalty / 2


@jax.custom_jvp
def find_mode(prior: Prior, slots: Array, responses: Responses, start: Array) -> Mode:
    eps = jnp.finfo(start.dtype).eps
    unused = SharedPreconditioner(*prior[:2]) if isinstance(prior, SharedPrior) else prior

    def improve(state: tuple) -> tuple:
        f, factor, factored, gain, _, count = state
        pull, bends = prior.multiply(f), responses.bends(f)
        gradient, size = responses.slopes(f) - pull, responses.totals(jnp.abs(bends), len(f))
        slight = jnp.minimum(
            factored.mean(), prior.sparse.pivots[0]
        )  # beside the data and the prior
        is_current = (jnp.abs(size - factored) <= (factored + slight) / 2).all()
        factor, factored = cond(
            is_current,
            lambda: (factor, factored),
            lambda: (_preconditioner(prior, slots, size), size),
        )
        curvature = responses.hessian(jnp.where(gain < _NEAR, bends, jnp.abs(bends)), len(f))
        step, _ = _solve(prior, curvature, factor, gradient, _STEP_TOLERANCE)
        gain, bend = gradient @ step, prior.energy(step)
        rounding = 1e3 * eps * (len(f) + eps * size.mean() * (responses.mean**2).sum())

        def slope(t: Array) -> Array:
            return (responses.slopes(f + t * step) - pull) @ step - t * bend

        length = _step_length(slope, gain, gain <= rounding)
        return f + length * step, factor, factored, gain, gain <= rounding, count + 1

    def goes_on(state: tuple) -> Array:
        *_, gain, is_done, count = state
        return ~is_done & (count < _MOST_STEPS) & ~jnp.isnan(gain)

    never, far = jnp.full_like(start, jnp.nan), jnp.array(jnp.inf, start.dtype)
    f, factor, *_, is_done, _ = while_loop(
        goes_on, improve, (start, unused, never, far, np.False_, np.int32(0))
    )
    return Mode(f, is_done, factor)


@functools.partial(find_mode.defjvp, symbolic_zeros=True)
def _find_mode_jvp(primals: tuple, tangents: tuple) -> tuple[Mode, Mode]:
    # The gradient stays zero, so the mode moves by inv(Q + W) times the gradient's change.
    (prior, _, responses, _), found = primals, find_mode(*primals)

    def gradient(prior: Prior, responses: Responses) -> Array:
        return jax.grad(log_joint, 2)(prior, responses, found.field)

    change = jvp_of_moving(gradient, primals[::2], tangents[::2])[1]
    curvature = responses.hessian(responses.bends(found.field), len(change))
    move = solved(prior, curvature, found.preconditioner, change)
    return found, jax.tree.map(jax.custom_derivatives.zero_from_primal, found)._replace(field=move)


def _step_length(slope: Callable[[Array], Array], gain: Array, is_tiny: Array) -> Array:
    """Halve until the slopes show a rise. Unlike values, they lose no digits near the top."""

    def halve(state: tuple) -> tuple:
        t, _, at_half, count = state
        return t / 2, at_half, slope(t / 2), count + 1

    def is_too_long(state: tuple) -> Array:
        _, at_end, at_half, count = state
        return ~(at_end + at_half >= 0.1 * gain) & (count < _MOST_HALVINGS) & ~jnp.isnan(gain)

    unknown = jnp.full_like(gain, jnp.nan)
    start = jnp.full_like(gain, 2), unknown, unknown, jnp.where(is_tiny, _MOST_HALVINGS - 2, 0)
    return 2 * while_loop(is_too_long, halve, start)[0]


def solved(prior: Prior, curvature: Curvature, preconditioner: Preconditioner, b: Array) -> Array:
    """inv(Q + W) @ b, or NaN if that does not converge. It is differentiable."""

    def solve(_: Callable, b: Array) -> Array:
        x, converged = _solve(prior, curvature, preconditioner, b, jnp.finfo(b.dtype).eps ** 0.75)
        return jnp.where(converged, x, jnp.nan)

    def times(v: Array) -> Array:  # not by a sweep, which has no reverse rule
        return jax.grad(prior.energy)(v) / 2 + curvature.times(v)

    return lax.custom_linear_solve(times, b, solve, symmetric=True)


def _solve(
    prior: Prior, curvature: Curvature, preconditioner: Preconditioner, b: Array, tolerance: float
) -> tuple[Array, Array]:
    """Conjugate gradients, and whether they converged. A negative curvature ends them, uphill."""

    def iterate(state: tuple) -> tuple:
        x, residual, direction, energy, first, _, count = state
        preconditioned = preconditioner.solve(residual)
        energy, last = residual @ preconditioned, energy
        direction = preconditioned + energy / last * direction
        image = prior.multiply(direction) + curvature.times(direction)
        bend, first = direction @ image, jnp.where(count == 0, energy, first)
        length = jnp.where(bend > 0, energy / bend, 1)
        energy = jnp.where(jnp.isnan(bend), jnp.nan, energy)
        return (
            x + length * direction,
            residual - length * image,
            direction,
            energy,
            first,
            bend > 0,
            count + 1,
        )

    def goes_on(state: tuple) -> Array:
        *_, energy, first, is_convex, count = state
        return (energy > tolerance * first) & is_convex & (count < curvature.most_iterations)

    zero, one = jnp.zeros_like(b), jnp.ones((), b.dtype)
    x, _, _, energy, first, *_ = while_loop(
        goes_on, iterate, (zero, b, zero, one, one, np.True_, np.int32(0))
    )
    return x, energy <= tolerance * first
