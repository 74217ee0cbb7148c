"""Fields in NumPyro models. It needs the extra: `pip install "jaxchol[numpyro]"`."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxchol as jc
from jaxchol._src.factors.triangular import solve_transposed
from jaxchol._src.inference.posterior import of_columns
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import checked
from jaxchol._src.kernels.field import geometry
from jaxchol._src.patterns.pattern import check_pattern

try:
    import numpyro
    from numpyro.distributions import Distribution, ExpandedDistribution, Normal, constraints
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError('jaxchol.numpyro needs NumPyro: pip install "jaxchol[numpyro]".') from error

__all__ = ["VecchiaNormal", "sample_field"]


def sample_field(
    name: str,
    kernel: jc.Kernel,
    x: ArrayLike,
    pattern: jc.Pattern,
    noise: ArrayLike = 1e-6,
    loc: ArrayLike = 0.0,
) -> Array:
    r"""Sample a latent field in a NumPyro model, in whitened (non-centred) form.

    It samples $z \sim N(0, I)$ at the site `name + "_white"`, and records
    $\text{loc} + L^{-\top} z$ at the site `name`. That has the distribution of a `VecchiaNormal`
    with the same arguments, and NUTS explores it faster where each observation says little.

    Args:
        name: Of the field among the draws.
        kernel: The covariance function, whose parameters may be sampled.
        x: Points, shape (N, D) or (N,).
        pattern: The conditioning sets, with or without shared points.
        noise: A variance that is added to the field's, shape () or (N,). The default keeps the
            factor finite at repeated sites and long lengths, for a variance near 1.
        loc: The mean, shape () or (N,).

    Returns:
        The field, shape (N,). In plates there is an independent one for each member, (..., N).

    >>> x = np.linspace(0, 6, 200)
    >>> pattern = jc.select_pattern(jc.Matern(), x, k=10)
    >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
    ...     log_rate = sample_field("log_rate", jc.Matern(), x, pattern, loc=1.0)
    >>> log_rate.shape, list(sites)
    ((200,), ['log_rate_white', 'log_rate'])
    """
    prior = VecchiaNormal(kernel, x, pattern, noise, loc)
    standard = Normal().expand(prior.event_shape).to_event(1)
    white = jnp.asarray(numpyro.sample(f"{name}_white", standard))
    fields = prior._factor().unwhiten(white.reshape(-1, white.shape[-1]).T).T + prior.mean[None]
    return jnp.asarray(numpyro.deterministic(name, fields.reshape(white.shape)))


class VecchiaNormal(Distribution):
    r"""The normal distribution $N(\text{loc}, (L L^\top)^{-1})$, with one event of shape (N,).

    $L$ is `jaxchol.factor(kernel, x, pattern, noise)`. Build the pattern once, outside the model,
    with rough parameters. For a batch of distributions, return one from `jax.vmap`: the mapped axes
    become its `batch_shape`.

    Args:
        kernel: The covariance function, whose parameters may be sampled.
        x: Points, shape (N, D) or (N,).
        pattern: The conditioning sets.
        noise: A variance, shape () or (N,).
        loc: The mean, shape () or (N,).

    >>> x = np.linspace(0, 6, 200)
    >>> pattern = jc.select_pattern(jc.Matern(), x, k=20, noise=0.1)
    >>> def normal(length):
    ...     return VecchiaNormal(jc.Matern(lengthscale=length), x, pattern, noise=0.1)
    >>> batch = jax.vmap(normal)(np.array([0.5, 1.0, 2.0]))
    >>> batch.batch_shape, batch.event_shape
    ((3,), (200,))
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
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that `jax.vmap` has added to every array in it."""
        return np.shape(self.x)[:-2]

    @property
    def has_rsample(self) -> bool:
        return True

    @property
    def mean(self) -> Array:
        """Shape `batch_shape + (N,)`."""
        return self._of_each(lambda one: jnp.broadcast_to(one.loc, self.event_shape))

    @property
    def variance(self) -> Array:
        r"""The diagonal of $(L L^\top)^{-1}$, shape `batch_shape + (N,)`.

        As in `jaxchol.Posterior.variance`, it is exact up to 2,048 points, and within 2% beyond.
        """
        return self._of_each(VecchiaNormal._variance)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """Independent copies along further batch axes, as in a `plate`."""
        return self if tuple(batch_shape) == self.batch_shape else _InPlates(self, batch_shape)

    def sample(self, key: ArrayLike, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws, shape `sample_shape + batch_shape + (N,)`."""

        def draw(one: Self, key: ArrayLike) -> Array:
            return one._factor().sample(key, math.prod(sample_shape)).T + one.mean[None]

        keys = jax.random.split(key, self.batch_shape) if self.batch_shape else key
        return jnp.moveaxis(self._of_each(draw, keys), -2, 0).reshape(self.shape(sample_shape))

    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density of values (..., N), whose leading axes broadcast with `batch_shape`.

        A pandas object's rows count by position, as everywhere in jaxchol.
        """
        value = checks.floats("value", value, self.x.dtype)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {self.event_shape[0]}), one entry a point, but has "
                f"shape {value.shape}. Put replicates on the first axis."
            )
        return self._log_prob(value)

    def entropy(self) -> Array:
        """In nats, shape `batch_shape`."""
        logdet = self._of_each(lambda one: one._factor().logdet())
        return (self.event_shape[0] * math.log(2 * math.pi * math.e) + logdet) / 2

    @validate_sample
    def _log_prob(self, value: ArrayLike) -> Array:
        def density(one: Self, y: ArrayLike) -> Array:
            return jc.log_likelihood(one.kernel, one.x, y - one.loc, one.pattern, one.noise)

        shape = np.broadcast_shapes(value.shape[:-1], self.batch_shape)
        if not shape:
            return density(self, value)
        # Each member is mapped once, and the values that it meets within that, to share its factor.
        sizes = (1,) * (len(shape) - len(self.batch_shape)) + self.batch_shape
        shared = [axis for axis, size in enumerate(sizes) if size == 1]
        last = range(len(shape) - len(shared), len(shape))
        values = jnp.broadcast_to(value, shape + self.event_shape)
        values = jnp.moveaxis(values, shared, last)
        by_member = values.reshape(*self.batch_shape, -1, *self.event_shape)
        found = self._of_each(jax.vmap(density, (None, 0)), by_member)
        return jnp.moveaxis(found.reshape(values.shape[:-1]), last, shared)

    def _of_each(self, function: Callable[..., Array], *arrays: ArrayLike) -> Array:
        """`function(member, ...)` over the batch, whose axes lead the arrays and the result."""
        for _ in self.batch_shape:
            function = jax.vmap(function)
        return function(self, *arrays)

    def _factor(self) -> jc.Factor:
        return jc.factor(self.kernel, self.x, self.pattern, self.noise)

    def _variance(self) -> Array:
        """Each column is a regression on later points, so this is a posterior without data."""
        factor = self._factor()
        root, shared = factor._matrix, factor._shared
        places = geometry(checked(self.kernel, self.x), self.x)
        variance = of_columns(root, places).variance(exact=False)
        if shared is None:
            return variance
        return variance + (solve_transposed(root, shared.columns) ** 2).sum(axis=1)


class _InPlates(ExpandedDistribution):
    """It remembers how many batch axes its base had, so that it knows those that `scan` adds."""

    pytree_aux_fields = ("base_rank",)

    def __init__(self, base: Distribution, batch_shape: Sequence[int]) -> None:
        self.base_rank = len(base.batch_shape)
        super().__init__(base, tuple(batch_shape))

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        return _InPlates(self.base_dist, super().expand(batch_shape).batch_shape)


@promote_batch_shape.register
def _after_scan(plated: _InPlates) -> Distribution:
    """The steps' axes go before those of the plates."""
    base, rank = plated.base_dist, plated.base_rank
    steps = base.batch_shape[: len(base.batch_shape) - rank]
    plates = range(len(steps), len(steps) + len(plated.batch_shape) - rank)
    base = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, plates), base)
    return _InPlates(base, steps + plated.batch_shape)
