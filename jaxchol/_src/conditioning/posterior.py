"""The groups' effects and a latent field, given each column of some values at the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.solvers.response import SparseFactor
from jaxchol._src.factors.incomplete import Precision, factorize, sketch
from jaxchol._src.factors.low_rank import low_rank
from jaxchol._src.factors.triangular import Triangle

SKETCH_WIDTH = 64  # its error is then below that of the incomplete factor


class LatentPosterior(NamedTuple):
    """Of the field at the sites, F w + f, for the features F (S, m) of any shared points."""

    per_weight: Array  # (S, m): how far the mean of f falls as each weight rises
    means: Array  # (S, R): of f, at the weights' mean
    sketch: Array  # (S, width): nearly a root of the covariance of f, given w
    precision_root: Triangle  # of the inverse of that covariance
    weights: Array | None  # (m, R): the mean of w
    weights_root: Array | None  # (m, m), of its covariance


@compiled("is_exact", "mesh", work="chunks")
def effects_given(
    prior: Prior, noise: Array, values: Array, is_exact: bool, mesh: Devices
) -> tuple[Array, Array, Array]:
    """The means (q, R), covariance and Gram matrix of `Levels`, for standard normal effects."""
    levels = prior.levels(noise, is_exact, mesh)
    return levels.means(values), levels.covariance, levels.gram


@compiled(work="chunks")
def latent_given(prior: Prior, noise: Array, values: Array) -> LatentPosterior:
    assert isinstance(prior.factor, SparseFactor)
    pooling, features = prior.pooling(noise), prior.factor.features
    latent, stacked = prior.latent(pooling), jnp.hstack([features, pooling.means(values)])
    solved, m = latent.means(stacked, prior.layout.is_held), features.shape[1]
    matrix = latent.posterior.matrix
    if not prior.layout.is_held:  # that one has no derivatives
        precisions = latent.scales[:, 0] ** 2
        matrix = factorize(Precision.of(latent.lower), prior.layout.slots, precisions).matrix
    (per_weight, means), weights, root = jnp.split(solved, [m], axis=1), None, None
    if m:
        white = latent.whitened(stacked, solved)
        update = low_rank(white[:, :m])
        weights, root = update.weights(white[:, m:]), update.root
        means -= per_weight @ weights
    sketched = sketch(matrix, SKETCH_WIDTH)
    return LatentPosterior(per_weight, means, sketched, matrix.root(), weights, root)
