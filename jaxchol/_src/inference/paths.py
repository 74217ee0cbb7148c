"""Posterior draws as functions, by Matheron's rule (Wilson and others, arXiv:2002.09309).

A draw f from the prior, plus the kriging of y - f(x) - its noise, is a draw from the posterior.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.padding import as_jax, padded, unpadded
from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.backend.records import pytree
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.spectra import Waves


@pytree
class Paths(KeepsPrecision):
    """Draws of the noise-free field as one function of the targets, a pytree.

    `paths(x_new)` has shape (count, M). Those of a model also take its `covariates` and `groups`.
    """

    _prior: Waves
    _update: Any  # a predictor, whose mean has a column for each draw

    def __call__(self, x_new: ArrayLike, *rows: ArrayLike, **named_rows: ArrayLike) -> Array:
        update = self._update(x_new, *rows, **named_rows).mean
        targets = self._update._checked(x_new)
        return as_jax((unpadded(self._prior.at(padded(targets)), len(targets)) + update).T)


def mixing(key: Array, count: int, width: int, mean: int, shape: tuple, like: Array) -> Array:
    """(width, count): makes draws from the columns of a root, among which stands the `mean`."""
    if shape:
        raise ValueError("sample_paths takes no replicates. Predict each column of y alone.")
    white = jax.random.normal(key, (width, checks.count("count", count, least=1)), like.dtype)
    return white.at[mean].set(1)


def observed(prior: Array, noise: Array, key: Array) -> Array:
    """Draws (N, count) with the rows' noise."""
    return prior + jnp.sqrt(noise).reshape(-1, 1) * jax.random.normal(key, prior.shape, prior.dtype)
