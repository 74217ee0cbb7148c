"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.control_flow import while_loop
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike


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
        i, x, residual, direction, previous, history = state
        z = apply("preconditioner", preconditioner, residual)
        product = residual @ z
        direction = z + product / previous * direction
        image = apply("matvec", matvec, direction)
        curvature = direction @ image
        step = jnp.where(curvature > 0, product / curvature, jnp.nan)
        residual -= step * image
        history = history.at[i + 1].set(jnp.linalg.norm(residual) / norm)
        return i + 1, x + step * direction, residual, direction, product, history

    def goes_on(state: tuple) -> Array:
        i, *_, history = state
        return (i < limit) & (history[i] > rtol)

    with jax.debug_nans(False):  # the history is padded with NaN
        zero, history = jnp.zeros_like(b), jnp.full(limit + 1, jnp.nan, b.dtype)
        history = history.at[0].set(jnp.sign(norm))
        start = jnp.int32(0), zero, b, zero, jnp.ones((), b.dtype), history
        i, x, *_, history = while_loop(goes_on, iterate, start)
    return Solution(x + 0 * norm, i, history, history[i] <= rtol)
