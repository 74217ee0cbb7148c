"""Draws of a stationary field as sums of waves, which can be evaluated anywhere.

By Bochner's theorem k(a, b) = E cos(w'(a - b)) for a random frequency w (Rahimi and Recht, 2007).
Dense data leave only the highest frequencies uncertain, and plain sampling would miss them. So
frequencies are drawn from a root of the spectral density, and weighted to make up for it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.anisotropic import OnDifference
from jaxchol._src.kernels.base import Kernel, Product, Sliced, Sum, parts_of
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.derived.roughened import Roughened
from jaxchol._src.kernels.space_time import SpaceTime
from jaxchol._src.kernels.stationary import Stationary

_WAVES = 2048  # for each stationary kernel
_LOG_RADII = -10, 25, 4096  # the grid of the frequencies' lengths
_FLATTENING = 1 / 4  # the power of the density that they are drawn from
_ROWS_AT_ONCE = 256


class Waves(NamedTuple):
    """`count` independent draws from a kernel's prior."""

    kernel: Kernel
    origin: Array  # (D,): a lifted point, so that far coordinates cost the phases no digits
    frequencies: Array  # (D, F)
    amplitudes: Array  # (2 F, count): of the cosines, then the sines

    @classmethod
    def of(cls, kernel: Kernel, like: Array, key: Array, count: int) -> "Waves":
        """For a checked kernel, without what the library adds to it, and points `like` (1, D)."""
        while isinstance(kernel, Residual | Roughened):
            kernel = kernel.kernel
        return _drawn(kernel, like, key, count=count)

    def at(self, x: ArrayLike) -> Array:
        """Shape (M, count)."""
        return self.at_lifted(self.kernel._lifted(x)[1])

    def at_lifted(self, features: ArrayLike) -> Array:
        """They may have further columns after the kernel's own."""
        return _summed(self, features)


@compiled()
def _summed(waves: Waves, features: Array) -> Array:
    @jax.checkpoint
    def at(point: Array) -> Array:
        phases = (point[: len(waves.origin)] - waves.origin) @ waves.frequencies
        return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)]) @ waves.amplitudes

    return lax.map(at, features, batch_size=_ROWS_AT_ONCE)


@compiled("count")
def _drawn(kernel: Kernel, like: Array, key: Array, count: int) -> Waves:
    (lifted, (origin,)), (first, second) = kernel._lifted(like), jax.random.split(key)
    size = _WAVES * max(sum(isinstance(part, Stationary) for part in parts_of(lifted)), 1)
    frequencies, variances = _spectrum(lifted, jnp.eye(len(origin), dtype=like.dtype), first, size)
    white = jax.random.normal(second, (2 * size, count), like.dtype)
    return Waves(kernel, origin, frequencies, jnp.tile(jnp.sqrt(variances), 2)[:, None] * white)


def _spectrum(kernel: Kernel, axes: Array, key: Array, size: int) -> tuple[Array, Array]:
    """Frequencies (D, size) and their variances. The kernel sees the D unit vectors as `axes`."""
    if isinstance(kernel, Sliced):
        return _spectrum(kernel.kernel, axes[:, kernel.start : kernel.stop], key, size)
    if isinstance(kernel, OnDifference):
        return _spectrum(kernel.kernel, axes @ kernel.matrix.T, key, size)
    first, second, third = jax.random.split(key, 3)
    if isinstance(kernel, Sum):
        left = _spectrum(kernel.left, axes, first, size // 2)
        right = _spectrum(kernel.right, axes, second, size - size // 2)
        return jnp.hstack([left[0], right[0]]), jnp.append(left[1], right[1])
    if isinstance(kernel, Product):  # frequencies add
        left = _spectrum(kernel.left, axes, first, size)
        right = _spectrum(kernel.right, axes, second, size)
        order, variance = jax.random.permutation(third, size), left[1].sum() * right[1].sum()
        shares = left[1] * right[1][order]
        return left[0] + right[0][:, order], shares * (variance / shares.sum())
    inner = kernel
    while isinstance(inner, SpaceTime | OnDifference):
        inner = inner.kernel
    if not isinstance(inner, Stationary):
        raise ValueError(
            "sample_paths serves Matern, SquaredExponential and Periodic kernels, with their sums, "
            "products and warps, and not one term alone. For any other kernel, draw at chosen "
            "targets with posterior(...).sample."
        )
    scaled = kernel.coordinates(axes)
    directions = jax.random.normal(first, (scaled.shape[1], size), axes.dtype)
    radii, shares = _radii(functools.partial(_log_density, inner, len(directions)), second, size)
    directions *= (radii.astype(axes.dtype) / jnp.linalg.norm(directions, axis=0))[None]
    return scaled @ directions, vars(inner)["variance"] * shares.astype(axes.dtype)


def _log_density(kernel: Stationary, dimensions: int, log_radii: Array) -> Array:
    """Of the logarithm of a frequency's length, at a lengthscale of 1 and but for a constant."""
    nu, squares = vars(kernel).get("nu"), jnp.exp(2 * log_radii)
    decay = squares / 2 if nu is None else (nu + dimensions / 2) * jnp.log1p(squares / (2 * nu))
    return dimensions * log_radii - decay


def _radii(log_density: functools.partial, key: Array, size: int) -> tuple[Array, Array]:
    """One length from each of `size` strata, and the shares of the variance that they stand for."""
    grid = jnp.linspace(*_LOG_RADII)
    totals = jnp.cumsum(jax.nn.softmax(_FLATTENING * lax.stop_gradient(log_density(grid))))
    levels = jnp.linspace(0, 1, size, endpoint=False) + jax.random.uniform(key, (size,)) / size
    logs = jnp.interp(levels * totals[-1], totals, grid)
    shares = jax.nn.softmax(log_density(logs) - _FLATTENING * lax.stop_gradient(log_density(logs)))
    return jnp.exp(logs), shares
