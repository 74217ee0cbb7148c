"""A sparse factor of the field alone, which suits data of which each row says little.

With the field's precision Q = L L' and the sites' precisions T = diag(1 / noise), the field given
values v has the mean f = inv(Q + T) T v. Conjugate gradients find that, and

    v' inv(C) v = (v - f)' T (v - f) + f' Q f,    det C = det(I + inv(Q) T) / det T.

An incomplete factor of Q + T is the preconditioner, and gives the determinant.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.padding import array_library
from jaxchol._src.conditioning.covariance import Covariance, with_features
from jaxchol._src.conditioning.iterative import conjugate_gradients
from jaxchol._src.conditioning.solvers.response import SparseFactor
from jaxchol._src.factors import triangular
from jaxchol._src.factors.incomplete import Incomplete, Precision, logdet_gain
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, of_rows, typical_variance
from jaxchol._src.kernels.derived.roughened import Roughened
from jaxchol._src.kernels.field import Field

# Of the precision: 1e-6 in float64. A shared point's entry of Q is the inverse of its nugget, and
# multiplies the rounding in each product with Q.
_SHARED_NUGGET_POWER = 3 / 8


def noise_free(kernel: Kernel, x: ArrayLike, is_exact: bool, shared: ArrayLike = None) -> Field:
    """The field that Q is made from: what any `shared` rows leave, with a trace of noise."""
    eps, variance = float(np.finfo(x.dtype).eps), typical_variance(kernel, x)
    nugget = of_rows(eps**0.75 * array_library(variance).asarray(variance), x)
    field = Field(kernel if is_exact else Roughened(kernel), x, nugget)
    return field.less_shared(shared, eps**_SHARED_NUGGET_POWER)


class Latent(NamedTuple):
    """Of the field that any shared points leave."""

    lower: Triangle  # L
    scales: Array  # (S, 1): the root of T, with zeros for padding
    logdet: Array  # of C
    posterior: Incomplete  # of Q + T

    @classmethod
    def of(cls, lower: Triangle, slots: Array, noise: Array, is_used: Array) -> "Latent":
        scales = jnp.where(is_used, noise**-0.5, 0)
        gain, posterior = logdet_gain(Precision.of(lower), slots, scales**2)
        return cls(lower, scales[:, None], gain + jnp.log(noise).sum(), posterior)

    def means(self, values: Array, is_held: bool) -> Array:
        """f (S, R), for each column. Gram matrices are stationary in f, so they can hold it."""
        parts = self.lower, self.posterior.matrix.root(), self.scales**2, values
        lower, root, precisions, values = lax.stop_gradient(parts) if is_held else parts

        def times(f: Array) -> Array:
            white = triangular.multiply_transposed(lower, f)
            return triangular.multiply(lower, white) + precisions * f

        def solve(_: object, b: Array) -> Array:
            return conjugate_gradients(
                lambda f: triangular.gram_times(lower, f) + precisions * f,
                lambda residual: triangular.gram_solve(root, residual),
                b,
            )

        if is_held:
            return solve(times, precisions * values)
        return lax.custom_linear_solve(times, precisions * values, solve, symmetric=True)

    def whitened(self, values: Array, means: Array) -> Array:
        of_prior = triangular.multiply_transposed(self.lower, means)
        return jnp.vstack([self.scales * (values - means), of_prior])


def covariance(prior: SparseFactor, latent: Latent, is_held: bool) -> Covariance:
    residual = Covariance(
        latent.logdet,
        lambda values: latent.whitened(values, latent.means(values, is_held)),
        lambda white: latent.scales * white[: len(latent.scales)],
        repaired=latent.posterior.is_repaired.sum(),
    )
    features = prior.features
    return with_features(residual, residual.whiten(features) if features.size else features)
