"""From a specification to estimates, under the approximation that it names."""

from dataclasses import replace

import numpy as np

from jaxchol._src.backend.closures import split
from jaxchol._src.kernels.base import Kernel, parts_of
from jaxchol._src.kernels.derived.terms import with_each
from jaxchol._src.kernels.nonstationary import Nonstationary
from jaxchol._src.kernels.on_columns import OnColumns
from jaxchol._src.models.estimation.levels import FewLevelsLikelihood
from jaxchol._src.models.estimation.likelihood import Likelihood, Options
from jaxchol._src.models.estimation.normal import NormalLikelihood, OnePassLikelihood
from jaxchol._src.models.estimation.propagated import PropagatedLikelihood
from jaxchol._src.models.estimation.results import Fit
from jaxchol._src.models.estimation.search import maximise
from jaxchol._src.models.specification.coefficients import Block
from jaxchol._src.models.specification.parameters import named
from jaxchol._src.models.specification.specification import Specification

_MOST_ROWS, _MOST_WITH_GROUPS = 200_000, 16_000  # without a pilot fit
_MANY_LEVELS, _ROWS_PER_LEVEL = 400, 30  # beyond either, groups leave the fast path
_THINNING = 8  # rows for each one in a pilot fit


def likelihood_of(model: Specification, options: Options) -> Likelihood:
    """Off the fast path no sample of columns can give a start, so a pilot fit to some rows does."""
    levels, (_, shared, _, solver) = sum(model.data.grouping.sizes), model.approximation
    most = 0 if shared else min(_MANY_LEVELS, len(model.data.x) / _ROWS_PER_LEVEL)
    if model.is_gaussian and solver == "response" and levels <= most:
        fast = (FewLevelsLikelihood if model.has_groups else OnePassLikelihood)(model, options)
        if not model.has_groups or (fast.is_scored and not fast.is_dear):
            return fast
    is_tied = model.has_groups and not model.design.outputs  # which a pilot may lose
    if len(model.data.x) > (_MOST_WITH_GROUPS if is_tied else _MOST_ROWS) and not options.start:
        model, options = piloted(model, options, _THINNING)
    return (NormalLikelihood if model.is_gaussian else PropagatedLikelihood)(model, options)


def estimate(model: Specification, options: Options) -> Fit:
    is_changing = any(isinstance(part, Nonstationary) for part in parts_of(model.kernel))
    if is_changing and options.starts_from_data and not options.start:
        model, options = _from_stationary(model, options)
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
    start = estimate(replace(model, data=data.at(rows).without_empty_levels()), options).estimates
    return replace(start.model, data=data), options._replace(start=start)


def _from_stationary(model: Specification, options: Options) -> tuple[Specification, Options]:
    """To start from a fit without what changes with place, which is far quicker to search for."""

    def stationary(part: Nonstationary, x: np.ndarray) -> Kernel:
        seen = part._seen(np.arange(x.shape[1])[None])[0]
        return OnColumns(part.kernel, seen) if part.covariates else part.kernel

    kernel = with_each(Nonstationary, stationary, model.kernel, model.data.x)
    simple = replace(model, kernel=kernel)
    names = named(simple.covariance, simple.distribution)
    given = options.fixed, options.bounds or {}
    fixed, bounds = ({name: a[name] for name in a if name in names} for a in given)
    start = estimate(simple, options._replace(fixed=fixed, bounds=bounds, log_prior=None)).estimates
    values = named(model.kernel, model.family) | named(start.model.kernel, model.family)
    leaves, joined = split(model.kernel)
    kernel = joined([*values.values()][: len(leaves)])
    return replace(start.model, kernel=kernel), options._replace(start=start)
