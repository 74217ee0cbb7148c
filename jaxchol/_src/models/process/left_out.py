"""Each row of a model's data, predicted from all the others."""

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.padding import unpadded
from jaxchol._src.conditioning.likelihood import left_out
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.process.sites import Sites
from jaxchol._src.models.specification.coefficients import Block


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
