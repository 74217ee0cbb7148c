"""Gaussian data in heavy noise, which need a latent field."""

import contextlib
import dataclasses

import numpy as np

from jaxchol._src.backend.padding import pad_rows
from jaxchol._src.kernels.base import covariance_matrix
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.models.estimation.estimate import estimate
from jaxchol._src.models.methods.interface import Fit, Options

_PROBES, _FEW, _MANY = 9, 40, 256
_MOST_EXCESS = 0.1  # of the variance: the mean is then a third of a standard deviation off
_LEAST_AVERAGED = 10  # noise over the variance that is left
_MOST_DIMENSIONS = 4  # in more, a latent field costs many times as much, and its factor is poor
_SLACK = 2.0  # in log-likelihood, which the latent fit may lose and still be taken


def refit_in_heavy_noise(fit: Fit, options: Options) -> Fit:
    """The fit as it is, or with a latent field if that is needed and no worse."""
    estimates, model = fit.estimates, fit.estimates.model
    if (
        model.latent
        or model.design.outputs
        or model.approximation.shared
        or model.approximation.is_dense
    ):
        return fit
    if not is_noise_heavy(fit.process.sites):
        return fit
    if model.obstacle_to_latent() is None and model.data.x.shape[1] <= _MOST_DIMENSIONS:
        latent = dataclasses.replace(model, latent=True)
        with contextlib.suppress(ValueError):  # without its noise, a kernel may be singular
            refit = estimate(latent, options._replace(start=estimates))
            is_as_likely = refit.estimates.log_likelihood > estimates.log_likelihood - _SLACK
            if is_as_likely and not refit.diagnostics.repaired_pivots:
                return refit
    return fit._replace(diagnostics=fit.diagnostics._replace(is_noise_heavy=True))


def is_noise_heavy(field: Field) -> bool:
    """Whether kriging a typical site averages more noisy neighbours than a prediction holds."""
    n, places = len(field.x), np.asarray(geometry(field.kernel, field.x))
    noise, count = np.broadcast_to(field.noise, n), min(n, _MANY)
    if n <= _FEW:
        return False
    votes = 0
    for probe in np.random.default_rng(0).choice(n, _PROBES, replace=False):
        distances = ((places - places[probe]) ** 2).sum(axis=1)
        near = np.argpartition(distances, count - 1)[:count]
        near = near[np.argsort(distances[near])]
        points = pad_rows(field.x[near], _MANY)
        matrix = np.asarray(covariance_matrix(field.kernel, points, points))[:count, :count]
        # With the probe's value last, the factor's last row holds what each neighbour explains.
        bordered = np.block(
            [[matrix + np.diag(noise[near]), matrix[:, :1]], [matrix[:1], 2 * matrix[:1, :1]]]
        )
        try:
            left = matrix[0, 0] - np.cumsum(np.linalg.cholesky(bordered)[-1, :-1] ** 2)
        except np.linalg.LinAlgError:  # next to no noise
            continue
        is_short = left[_FEW - 1] > (1 + _MOST_EXCESS) * left[-1]
        votes += is_short and noise[near[0]] > _LEAST_AVERAGED * left[-1]
    return votes > _PROBES / 2
