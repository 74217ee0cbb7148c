"""A dense Cholesky factor, which is exact.

SciPy factors the matrix between the compiled stages. That takes a third of the arithmetic that JAX
would, and leaves the stages free of LAPACK, so that they can be kept on disk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxchol._src.backend.cores import one_blas_thread
from jaxchol._src.backend.padding import as_jax, lendable
from jaxchol._src.conditioning.covariance import Covariance
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, pairwise

_PAIRS_AT_ONCE = 2**13


class DenseFactor(NamedTuple):
    """Of C = K + diag(noise), with zeros for padding. It is NaN unless C is positive definite."""

    root: Array  # (S, S): the upper-triangular R with R R' = inv(C)
    half_inverse: Array | None  # (S, S): H with H + H' = inv(C), for derivatives in K

    @classmethod
    @one_blas_thread()
    def of(cls, matrix: ArrayLike, noise: np.ndarray, has_inverse: bool) -> "DenseFactor":
        """For the first `len(noise)` sites of the matrix K."""
        n, lapack = len(noise), scipy.linalg.lapack
        lower = np.asarray(matrix)[:n, :n].copy().T  # by columns, so that LAPACK works in place
        lower[np.diag_indices(n)] += noise
        lower, failure = lapack.dpotrf(lower, lower=True, overwrite_a=True)
        lower = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        root, half = lendable(matrix.shape, float, 0), None
        root[:n, :n] = np.nan if failure else lower.T
        if has_inverse:
            half = lendable(matrix.shape, float, 0)
            half[:n, :n] = lapack.dlauum(lower, lower=True, overwrite_c=True)[0].T
            half[np.diag_indices(n)] /= 2
        return as_jax(cls._make([root, half]))


def times(kernel: Kernel, points: Array, values: Array | None = None) -> Array:
    """K @ values, or K itself. No derivative holds more than a few of its rows at once."""
    kernel, x = kernel._lifted(points)

    @jax.checkpoint
    def of_row(point: Array) -> Array:
        covariances = pairwise(kernel, point[:, None], x.T)
        return covariances if values is None else covariances @ values

    most = max(_PAIRS_AT_ONCE // len(x), 1)
    return lax.map(of_row, x, batch_size=max(n for n in range(1, most + 1) if len(x) % n == 0))


def covariance(factor: DenseFactor, matrix: Array, noise: Array) -> Covariance:
    """The factor gives the values. `matrix` and `noise` give first derivatives, in closed form."""
    (root, half), of_noise, of_matrix = factor, _change_of(noise), _change_of(matrix)
    diagonal = jnp.diag(root)
    logdet = -2 * jnp.log(jnp.where(diagonal == 0, 1, diagonal)).sum()
    logdet += (root**2).sum(axis=1) @ of_noise
    if half is not None:
        logdet += 2 * jnp.vdot(half, of_matrix)

    def whiten(values: Array) -> Array:
        white = (values.T @ root).T
        if half is None:
            return white
        duals = root @ lax.stop_gradient(white)
        return white - ((of_matrix @ duals + of_noise[:, None] * duals).T @ root).T / 2

    return Covariance(logdet, whiten, lambda white: root @ white)


@jax.custom_jvp
def _change_of(values: Array) -> Array:
    """Zeros, with the derivatives of `values`, which then need not be computed."""
    return jnp.zeros_like(values)


_change_of.defjvps(lambda change, *_: change)
