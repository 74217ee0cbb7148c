"""A NumPyro distribution. It needs the extra: `pip install "jaxchol[numpyro]"`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxchol as jc
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.patterns.pattern import check_pattern

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError('jaxchol.numpyro needs NumPyro: pip install "jaxchol[numpyro]".') from error

__all__ = ["VecchiaNormal"]


class VecchiaNormal(Distribution):
    """N(loc, inv(L L')) for `L = jaxchol.factor(kernel, x, pattern, noise)`: one event, (N,).

    Build the pattern once, outside the model, with rough parameters.

    Args:
        kernel: The covariance function, whose parameters may be sampled.
        x: Points, shape (N, D) or (N,).
        pattern: The conditioning sets.
        noise: A variance, shape () or (N,).
        loc: The mean, shape () or (N,).

    >>> x = np.linspace(0, 1, 30)
    >>> VecchiaNormal(jc.Matern(), x, jc.knn_pattern(x, k=4), noise=0.1).event_shape
    (30,)
    """

    support = constraints.real_vector
    pytree_data_fields = ("kernel", "x", "pattern", "noise", "loc")

    def __init__(
        self,
        kernel: jc.Kernel,
        x: ArrayLike,
        pattern: jc.Pattern,
        noise: ArrayLike = 0.0,
        loc: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.kernel, self.x, self.pattern = kernel, checks.sites(x), pattern
        check_pattern("pattern", pattern, self.x)
        self.noise = checks.noise(noise, self.x)
        self.loc = checks.floats("loc", loc, self.x.dtype)
        if self.loc.shape not in ((), (len(self.x),)):
            raise ValueError(
                f"loc must be one number or have shape ({len(self.x)},), but has shape "
                f"{self.loc.shape}. For a batch of means, use jax.vmap."
            )
        super().__init__(event_shape=(len(self.x),), validate_args=validate_args)

    @property
    def has_rsample(self) -> bool:
        return True

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.event_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = self._factor().sample(key, math.prod(sample_shape))
        return (draws + self.mean[:, None]).T.reshape(self.shape(sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        shape = jnp.shape(value)
        if shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {len(self.x)}), one entry a point, but has shape "
                f"{shape}. Put replicates on the first axis."
            )

        def density(y: Array) -> Array:
            return jc.log_likelihood(self.kernel, self.x, y - self.loc, self.pattern, self.noise)

        if len(shape) == 1:
            return density(jnp.asarray(value))
        return jax.vmap(density)(jnp.reshape(value, (-1, shape[-1]))).reshape(shape[:-1])

    def entropy(self) -> Array:
        return (len(self.x) * math.log(2 * math.pi * math.e) + self._factor().logdet()) / 2

    def _factor(self) -> jc.Factor:
        return jc.factor(self.kernel, self.x, self.pattern, self.noise)
