"""From a specification to estimates, under the approximation that it names."""

import dataclasses

import numpy as np

from jaxchol._src.models.estimation.likelihood import Likelihood, Options
from jaxchol._src.models.estimation.normal import NormalLikelihood, OnePassLikelihood
from jaxchol._src.models.estimation.propagated import PropagatedLikelihood
from jaxchol._src.models.estimation.results import Fit
from jaxchol._src.models.estimation.search import maximise
from jaxchol._src.models.specification.coefficients import Block
from jaxchol._src.models.specification.specification import Specification

_MOST_ROWS, _MOST_WITH_GROUPS = 200_000, 16_000  # without a pilot fit
_MANY_LEVELS = 400
_THINNING = 8  # rows for each one in a pilot fit


def likelihood_of(model: Specification, options: Options) -> Likelihood:
    if not model.is_gaussian:
        return PropagatedLikelihood(model, options)
    return (OnePassLikelihood if _is_plain(model) else NormalLikelihood)(model, options)


def estimate(model: Specification, options: Options) -> Fit:
    """Where no sample of columns can give a start, a pilot fit to some of the rows does."""
    is_tied = model.has_groups and not model.design.outputs  # which a pilot may lose
    is_large = len(model.data.x) > (_MOST_WITH_GROUPS if is_tied else _MOST_ROWS)
    if is_large and not (options.start or _is_plain(model)):
        model, options = piloted(model, options, _THINNING)
    likelihood = likelihood_of(model, options)
    return likelihood.conclude(maximise(likelihood))


def piloted(model: Specification, options: Options, thinning: int) -> tuple[Specification, Options]:
    """To start from a fit to one row in so many, unless those cannot tell all the coefficients."""
    data, n, rng = model.data, len(model.data.x), np.random.default_rng(0)
    order, sizes = rng.permutation(n), data.grouping.sizes
    if data.groups is not None and max(sizes) > _MANY_LEVELS:  # whole levels, and so fewer
        order = np.argsort(rng.permutation(sum(sizes))[data.groups[:, np.argmax(sizes)]])
    rows, design = np.sort(order[: n // thinning]), Block.of(model.regression().design).columns
    if np.linalg.matrix_rank(design[rows]) < design.shape[1]:
        return model, options
    pilot = estimate(dataclasses.replace(model, data=data.at(rows).without_empty_levels()), options)
    start = pilot.estimates
    return dataclasses.replace(start.model, data=data), options._replace(start=start)


def _is_plain(model: Specification) -> bool:
    _, shared, _, solver = model.approximation
    return model.is_gaussian and solver == "response" and not (shared or model.has_groups)
