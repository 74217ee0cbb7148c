"""Exact prediction, for data so few that their covariance is held whole."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import as_jax, in_batches, padded, unpadded
from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.geometry.repeats import distinct_sites
from jaxchol._src.inference.kriging import refuse_nan
from jaxchol._src.inference.paths import observed
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import Names
from jaxchol._src.kernels.base import Kernel, covariance_matrix, pairwise
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.derived.terms import Term, flagged
from jaxchol._src.kernels.field import Field
from jaxchol._src.kernels.spectra import Waves

_FEW_TARGETS, _MANY_TARGETS = 256, 2048  # the batch sizes that are compiled


@pytree
class DensePredictor(KeepsPrecision):
    """As `Predictor`. Every site is a shared point, with its noise, so nothing is left to krige."""

    _posterior: Residual  # the covariance given the data
    _white: Array  # (S, R): the values, whitened
    _noise: Array  # of the sites, () or (S,)
    _names: Names = static()

    @classmethod
    def of(cls, sites: Field, root: Array, values: np.ndarray, names: Names) -> "DensePredictor":
        """From the padded root of the inverse of the sites' covariance, and values (S, R)."""
        white = np.asarray(root).T @ padded(values, fill=0)
        if np.isnan(white).any():
            raise ValueError("The kernel's matrix at x is not positive definite. Add some noise.")
        posterior = Residual(sites.kernel, padded(sites.x), root)
        return as_jax(cls(posterior, white, padded(sites.noise), names))

    def of_term(self, term: Kernel) -> "DensePredictor":
        """For targets that are `flagged` as a term of the kernel."""
        whole, points = self._posterior, flagged(np.asarray(self._posterior.points), 1)
        posterior = whole._replace(kernel=Term(whole.kernel, term), points=points)
        return as_jax(dataclasses.replace(self, _posterior=posterior))

    def root_at(self, targets: np.ndarray) -> np.ndarray:
        """Of the targets' covariance, shape (M, M). Targets at one place get the same row."""
        (points, sources), posterior = distinct_sites(targets), self._posterior
        features, m = unpadded(posterior.features(padded(points)), len(points)), len(points)
        prior = np.asarray(covariance_matrix(posterior.kernel, *padded((points, points))))[:m, :m]
        scales = np.sqrt(np.where(np.diag(prior) > 0, np.diag(prior), 1))  # units may be unlike
        covariance = (prior - features @ features.T) / np.outer(scales, scales)
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance, lower=True)
        root = scales[:, None] * np.tril(factor)[np.argsort(pivots), :rank]
        return np.pad(root[sources], ((0, 0), (0, len(targets) - rank)))

    @property
    def _width(self) -> int:
        return self._white.shape[1]

    def _drawn(self, key: Array, mix: Array) -> tuple[Waves, "DensePredictor"]:
        (first, second), posterior = jax.random.split(key), self._posterior
        prior = Waves.of(posterior.kernel, posterior.points[:1], first, mix.shape[1])
        seen = observed(prior.at(posterior.points), self._noise, second)
        white = self._white @ mix - posterior.root.T @ seen
        return prior, dataclasses.replace(self, _white=white)

    def _checked(self, x_new: ArrayLike) -> ArrayLike:
        kernel, like = self._posterior.kernel, self._posterior.points[:1]
        return Field(kernel, like, 0.0).around(x_new, self._names)

    def _at(self, targets: ArrayLike) -> Prediction:
        size = _FEW_TARGETS if len(targets) <= _MANY_TARGETS else _MANY_TARGETS
        mean, variance = in_batches(_moments, (self._posterior, self._white), targets, size)
        refuse_nan(variance)
        return Prediction(mean, variance)

    def __repr__(self) -> str:
        return "Predictor(exact)"


@compiled()
def _moments(data: tuple[Residual, Array], targets: Array) -> tuple[Array, Array]:
    (posterior, white), features = data, data[0].features(targets)[: len(targets)]
    kernel, points = posterior.kernel._lifted(targets)
    variance = pairwise(kernel, points.T, points.T) - (features**2).sum(axis=1)
    return features @ white, jnp.maximum(variance, 0)
