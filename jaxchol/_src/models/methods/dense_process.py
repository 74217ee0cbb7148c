"""The exact process given Gaussian data. A call with its own k selects points, as for any model."""

import dataclasses
import functools

import numpy as np
import scipy
from jax.sharding import Mesh

from jaxchol._src.backend.cores import one_blas_thread
from jaxchol._src.backend.padding import as_jax, padded
from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.inference.dense import DensePosterior, DensePredictor
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.predict import Predictor
from jaxchol._src.kernels.base import Kernel, covariance_matrix
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.derived.terms import Term, flagged
from jaxchol._src.models.methods.gaussian_process import GaussianProcess
from jaxchol._src.models.methods.precision import Precision
from jaxchol._src.models.methods.process import Targets
from jaxchol._src.models.specification.specification import Approximation

_MOST_JOINT_TARGETS = 3000
_FOR_MORE_TARGETS = Approximation(k=20, shared=256)


class DenseProcess(GaussianProcess):
    def divergence(self, approximation: Approximation) -> float:
        return 0.0 if approximation.is_dense else super().divergence(approximation)

    def _kriging(
        self, k: int | None, candidates: int | None, mesh: Mesh | None, term: Kernel | None
    ) -> Predictor | DensePredictor:
        if k or candidates:
            return super()._kriging(k, candidates, mesh, term)
        if term is None:
            return self._exact
        whole = self._exact._posterior
        points = flagged(np.asarray(whole.points), 1)
        posterior = whole._replace(kernel=Term(whole.kernel, term), points=points)
        return as_jax(dataclasses.replace(self._exact, _posterior=posterior))

    def _joint(
        self, rows: Targets, k: int | None, candidates: int | None, mesh: Mesh | None
    ) -> Posterior:
        if k or candidates:
            return super()._joint(rows, k, candidates, mesh)
        targets = rows.x
        mean, of_weights = self.trend.added_to(self._exact._at(targets).mean, *rows)
        if len(targets) > _MOST_JOINT_TARGETS:
            sparse = GaussianProcess(self.model.under(_FOR_MORE_TARGETS), self.weights)
            vars(sparse)["effects"] = self.effects
            return dataclasses.replace(sparse._joint(rows, None, None, mesh), mean=mean)
        distinct, sources = np.unique(first_at_site(targets), return_inverse=True)
        features = np.asarray(self._exact._posterior.features(padded(targets)))[distinct]
        covariance = _matrix(self.sites.kernel, targets[distinct]) - features @ features.T
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance, lower=True)
        root = np.hstack([np.tril(factor)[np.argsort(pivots), :rank][sources], of_weights])
        return DensePosterior.of(mean, root)

    def _of_sites(self, k: int | None, mesh: Mesh | None) -> Precision:
        if k is not None:
            return super()._of_sites(k, mesh)
        root = self._whitener()
        return Precision(lambda: (root**2).sum(axis=0), lambda b: root.T @ (root @ b))

    @functools.cached_property
    def _exact(self) -> DensePredictor:
        root, points = self._whitener(), padded(self.sites.x)
        white = padded(root @ self.site_values(), fill=0)
        posterior = Residual(
            self.sites.kernel, points, np.pad(root.T, (0, len(points) - len(root)))
        )
        return as_jax(DensePredictor(posterior, white, self.model.data.x_names))

    @one_blas_thread()
    def _whitener(self) -> np.ndarray:
        root = whitener(_matrix(self.sites.kernel, self.sites.x), self.sites.noise)
        if np.isnan(root[0, 0]):
            raise ValueError("The kernel's matrix at x is not positive definite. Add some noise.")
        return root


def whitener(covariance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor of their sum, or NaN if there is none."""
    matrix = covariance.copy().T
    matrix[np.diag_indices(len(matrix))] += noise
    factor, failure = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failure or not np.isfinite(np.diag(factor)).all():
        return np.full_like(matrix, np.nan)
    return scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def _matrix(kernel: Kernel, x: np.ndarray) -> np.ndarray:
    return np.asarray(covariance_matrix(kernel, *padded((x, x))))[: len(x), : len(x)]
