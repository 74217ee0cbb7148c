"""From a model's normal observations to its `Process`, or to each row given all the others."""

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.padding import padded, unpadded
from jaxchol._src.conditioning.likelihood import left_out
from jaxchol._src.conditioning.posterior import LatentPosterior, effects_given, latent_given
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.solvers.latent import noise_free
from jaxchol._src.inference.dense import DensePredictor
from jaxchol._src.inference.latent import kriging_data_of
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.refinement import refined
from jaxchol._src.inference.shared import KrigingData, with_shared
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.process.process import Process
from jaxchol._src.models.process.sites import Sites
from jaxchol._src.models.process.trend import Effects, Trend, width_for
from jaxchol._src.models.specification.coefficients import Block
from jaxchol._src.models.specification.specification import Specification

_ROWS_AT_ONCE = 1024  # of the trend's root, whose parts then stay in the cache


def conditioned(estimates: Estimates, mesh: Mesh | None) -> Process:
    model, (values, noise, coefficients, _) = estimates.model, estimates.normal()
    data, (_, shared, _, solver) = model.data, model.approximation
    sites, effects = Sites(model, mesh, keeps_groups=True), None
    of_rows = padded(np.broadcast_to(noise, len(values)))
    refines, steps = model.refines and solver != "dense", None
    if model.has_groups or solver != "response" or shared or refines:  # or neighbours are enough
        pattern = sites.selected(model, noise)
        prior = sites.prior(model, pattern).prepared(of_rows)
    if data.groups is not None:
        design, q = model.regression().design, len(data.grouping.factors)
        columns = padded(np.hstack([design, values - design @ coefficients.mean]))
        is_exact = q <= width_for(len(design))  # so that each level gets a solve in any case
        given = effects_given(prior, of_rows, columns, is_exact=is_exact, mesh=mesh)
        means, covariance = (model.level_spreads * np.asarray(a)[:q] for a in given[:2])
        per_coefficient, mean = np.hsplit(means, [design.shape[1]])
        effects = Effects(mean, per_coefficient, covariance[:, :q] * model.level_spreads.T)

    trend = Trend.of(model, coefficients, effects)
    columns = np.empty((len(values), trend.of_coefficients.shape[1]))
    for rows in (np.s_[i : i + _ROWS_AT_ONCE] for i in range(0, len(values), _ROWS_AT_ONCE)):
        levels = None if data.groups is None else data.groups[rows]
        columns[rows] = trend.at(data.x[rows], data.covariates[rows], levels)
    columns[:, trend.width :] = values - columns[:, trend.width :]
    if refines:
        steps = refined(prior, of_rows, padded(columns[:, trend.width :]), None, mesh)
        columns[:, trend.width :] = steps.residuals[: len(columns)]
    if solver == "latent":
        latent = latent_given(prior, of_rows, padded(columns))
        return _of_latent(model, trend, prior, latent)._replace(refined=steps)
    field = sites.observed(model, noise)
    means = columns if sites.are_rows else sites.pooling(noise).means(columns)
    kriging = KrigingData(field, means)
    if shared and pattern:
        kriging = with_shared(field, means, pattern, mesh)
    process = Process(model, trend, field, means, kriging, refined=steps)
    if solver == "dense" and (factor := prior.layout.dense):
        return process._replace(exact=DensePredictor.of(field, factor.root, means, data.x_names))
    return process


def _of_latent(model: Specification, trend: Trend, prior: Prior, given: LatentPosterior) -> Process:
    """The sites are in the order of their ranks."""
    count = int(np.max(prior.layout.sites)) + 1
    kriging = kriging_data_of(prior.kernel, prior.layout, given, count)
    field, values, shared, *_ = kriging
    if shared:
        values = np.hstack(shared.added_to(values, field.features()))
        field = noise_free(prior.kernel, field.x, prior.layout.is_exact)
    return Process(model, trend, field, values, kriging)


def leave_one_out(estimates: Estimates, k: int | None, mesh: Mesh | None) -> Prediction:
    """The residuals are (P z) / diag(P), where P has the coefficients integrated out."""
    model, (values, noise, _, prior) = estimates.model, estimates.normal()
    model, design = model if k is None else model.with_k(k), model.regression().design
    rows = Block.of(design).with_prior(prior).rows(values - design @ prior.mean, noise)
    sites = Sites(model, mesh)
    found = left_out(sites.prior(model, sites.selected(model, noise)), rows, True, mesh)
    duals, precisions = unpadded(found[:2], len(design))
    variance = 1 / np.where(precisions > 0, precisions, np.nan)
    fixed_mean = model.design.fixed_mean_at(model.data.x).reshape(-1, 1)
    mean = fixed_mean + values - variance[:, None] * duals
    return Prediction(mean.reshape(model.data.y.shape), np.maximum(variance - noise, 0))
