"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.control_flow import while_loop
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike

Map = Callable[[ArrayLike], ArrayLike]


class Iterate(NamedTuple):
    """A state of conjugate gradients for b (N,) or (N, r). A step is `turned` and then `moved`."""

    x: ArrayLike
    residual: ArrayLike
    direction: ArrayLike
    energy: ArrayLike  # (1,) or (1, r): r' inv(A) r by the preconditioner, at the last turn

    @classmethod
    def at_zero(cls, b: ArrayLike) -> "Iterate":
        return cls(0 * b, b, 0 * b, 0 * b[:1])

    def turned(self, preconditioner: Map) -> "Iterate":
        energy = dots(self.residual, preconditioned := preconditioner(self.residual))
        direction = preconditioned + ratio(energy, self.energy) * self.direction
        return self._replace(direction=direction, energy=energy)

    def moved(self, image: ArrayLike) -> "Iterate":
        """To the best point along the direction, given A times that."""
        length = ratio(self.energy, dots(self.direction, image))
        return Iterate(self.x + length * self.direction, self.residual - length * image, *self[2:])


def dots(a: ArrayLike, b: ArrayLike) -> ArrayLike:
    return (a * b).sum(axis=0, keepdims=True)


def ratio(a: ArrayLike, b: ArrayLike) -> ArrayLike:
    """Zero for a column that is solved exactly."""
    return a / (b + (b == 0).astype(b.dtype))


class Solution(NamedTuple):
    r"""The result of `conjugate_gradient`.

    Attributes:
        x: The last iterate, shape (N,).
        iterations: How many were made.
        residuals: Shape (max_iterations + 1,): $\|b - A x\| / \|b\|$ at the start and after each
            iteration, by the recurrence, and NaN after the last.
        converged: Whether the tolerance was met.
    """

    x: Array
    iterations: Array
    residuals: Array
    converged: Array


def conjugate_gradient(
    matvec: Callable[[Array], Array],
    b: ArrayLike,
    preconditioner: Callable[[Array], Array] | None = None,
    *,
    rtol: float = 1e-8,
    max_iterations: int = 1000,
) -> Solution:
    r"""Solve $A x = b$ for a positive-definite $A$, starting from zero. It works under `jit`.

    Args:
        matvec: A JAX function from v (N,) to $A v$.
        b: Shape (N,). Use `vmap` for several.
        preconditioner: A function from v to about $A^{-1} v$, such as `L.solve`.
        rtol: Stop once $\|b - A x\| / \|b\|$ is at most this.
        max_iterations: Stop then in any case. A direction of no positive curvature also stops it.

    >>> kernel, x = jc.Matern(nu=0.5), np.random.default_rng(0).random((300, 2))
    >>> L = jc.factor(kernel, x, jc.select_pattern(kernel, x, k=20))
    >>> solution = jc.conjugate_gradient(lambda v: jc.kernel_matvec(kernel, x, v), x[:, 0], L.solve)
    >>> bool(solution.converged), bool(solution.iterations < 15)
    (True, True)
    """
    b = jnp.asarray(checks.floats("b", b))
    if b.ndim != 1 or b.size == 0:
        raise ValueError(f"b must have shape (N,), but has shape {b.shape}. Use vmap for several.")
    checks.positive("rtol", checks.floats("rtol", rtol), or_zero=True)
    limit = checks.count("max_iterations", max_iterations)
    norm = jnp.linalg.norm(b)

    def apply(name: str, function: Callable[[Array], Array] | None, v: Array) -> Array:
        result = v if function is None else function(v)
        if result.shape != v.shape:
            raise ValueError(f"{name} must return shape {v.shape}, but returns {result.shape}.")
        return checks.floats(name, result, v.dtype)

    def iterate(state: tuple) -> tuple:
        i, now, history = state
        now = now.turned(lambda v: apply("preconditioner", preconditioner, v))
        image = apply("matvec", matvec, now.direction)
        now = now.moved(jnp.where(now.direction @ image > 0, image, jnp.nan))
        return i + 1, now, history.at[i + 1].set(jnp.linalg.norm(now.residual) / norm)

    def goes_on(state: tuple) -> Array:
        i, _, history = state
        return (i < limit) & (history[i] > rtol)

    with jax.debug_nans(False):  # the history is padded with NaN
        history = jnp.full(limit + 1, jnp.nan, b.dtype).at[0].set(jnp.sign(norm))
        i, last, history = while_loop(goes_on, iterate, (jnp.int32(0), Iterate.at_zero(b), history))
    return Solution(last.x + 0 * norm, i, history, history[i] <= rtol)
