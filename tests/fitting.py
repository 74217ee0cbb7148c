"""Fits and models with the settings that `jc.fit` keeps to itself."""

import dataclasses

import jax

import jaxchol as jc
from jaxchol._src.families.names import family_of
from jaxchol._src.models.estimation.approximation import Given, Ladder, estimate_closely
from jaxchol._src.models.estimation.likelihood import Options
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.specification import specify


def specified(kernel, x, y, covariates=None, known=None, family="gaussian", reml=False, **rows):
    data = Observations.checked(x, y, covariates, known, **rows)
    return specify(kernel, family_of(family), data, None, reml)


def fit(model, given=Given(), ladder=Ladder(), **options):  # noqa: B008
    with jax.enable_x64(True):
        return jc.Model(estimate_closely(model, Options({}, None, **options), given, ladder)[0])


def changed(model, **fields):
    """With other fields of its specification, and the same estimates otherwise."""
    form = dataclasses.replace(model._estimates.model, **fields)
    return jc.Model(model._estimates._replace(model=form), model.metadata)
