"""Estimate a latent field's model by its Laplace likelihood."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxchol._src.families.base import Family, in_range
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.models.design import Design
from jaxchol._src.models.direct import LARGE
from jaxchol._src.models.estimates import Estimates
from jaxchol._src.models.latent import Latent, Linear, Smoothed
from jaxchol._src.models.latent_notes import latent_notes
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.optimise import Minimum
from jaxchol._src.models.options import NOISE_SHARE, REACH, Options, common_notes
from jaxchol._src.models.parameters import Observed, Space, named
from jaxchol._src.models.problem import Objective
from jaxchol._src.models.search import Patterns, hessian_of, maximise, maximise_near
from jaxchol._src.models.starts import unexplained_variance
from jaxchol._src.models.without_field import coefficients_of

_MOST_UNTHINNED, _THINNING = 200_000, 8

Fitted = tuple[dict[str, Any], Smoothed]  # the fields of `Model` that are estimated


def fitted(kernel: Kernel, family: Family, data: Observations, options: Options) -> Fitted:
    """`family` holds its parameters alone, and `data` what it knows of the rows."""
    layout = data.design(kernel, options.mean)
    (values, design), held = data.regression(layout), data.held(layout)
    if family._is_additive:
        variance, rough = unexplained_variance(values, design, data.known_noise), values[:, 0]
    else:
        variance, rough = 1.0, -np.broadcast_to(held, len(design))
    steps = np.zeros(design.shape[1])

    def started(reach: float, noise_share: float, _: float) -> tuple[Kernel, Observed]:
        if not options.scans:
            return kernel, Observed(family, steps)
        noise = variance * noise_share * family._is_additive
        observed = Observed(family._started(noise), steps)
        return kernel._started(data.x, reach, variance - noise), observed

    space = Space(*started(REACH, NOISE_SHARE, 1), options.fixed)
    first = space.unpack(space.origin)[1].family
    in_range(first, data.y, data.known_to(family))
    alone = first._started(variance) if options.scans else first
    start, is_separated = coefficients_of(
        alone, data, held, design, np.linalg.lstsq(design, rough)[0]
    )
    guess = (lambda *where: space.vector_of(*started(*where))) if options.scans else None
    search = functools.partial(maximise, guess=guess)
    some = np.sort(np.random.default_rng(0).permutation(len(design))[: len(design) // _THINNING])
    if len(design) > _MOST_UNTHINNED and np.linalg.matrix_rank(design[some]) == len(steps):
        # Sweeps cannot sample their columns, so a fit to some of the rows is the rough one.
        pilot = fitted(kernel, family, data.at(some), options)[0]
        start = _centred_anew(
            pilot["_weights"], data.at(some).design(kernel, options.mean), layout, data
        )
        point = space.vector_of(pilot["kernel"], Observed(pilot["_family"], steps))
        search = functools.partial(maximise_near, point=space.inside(point))
    fields, found = _searched(space, data, start, variance**0.5, search, options)
    mean = held + design @ fields["_weights"][:, 0]
    doubts = latent_notes(fields["_family"], data, found, design, mean, is_separated)
    return fields | {"notes": (*fields["notes"], *doubts)}, found


def refined(direct: Estimates, options: Options) -> Fitted:
    """From the estimates of the direct route."""
    space = Space(direct.kernel, _observed(direct), options.fixed)
    values, design = direct._data.regression(direct._design())
    unit = float(np.std(values - design @ direct._weights))
    return _searched(space, direct._data, direct._weights[:, 0], unit, _from_origin, options)


def with_data(model: Estimates, data: Observations, options: Options) -> Fitted:
    """The fields that change with the data while the kernel and the family are held."""
    layout = data.design(model.kernel, options.mean)
    start = _centred_anew(model._weights, model._design(), layout, data)
    unit = np.std(data.y) if model.family._is_additive else 1.0
    fields, found = _searched(_held(model), data, start, unit, _from_origin, options)
    changed = {name: fields[name] for name in ("log_likelihood", "_weights", "_weights_covariance")}
    return changed | {"converged": model.converged and fields["converged"]}, found


def smoothed(model: Estimates, options: Options) -> Smoothed:
    space, data = _held(model), model._data
    patterns = _patterns(space, data, model._weights[:, 0], 1.0, options)
    return _smoothed(patterns, space.origin)


def _centred_anew(weights: np.ndarray, old: Design, new: Design, data: Observations) -> np.ndarray:
    before, after = (design.matrix(data.x, data.covariates) for design in (old, new))
    return np.linalg.lstsq(after, before @ weights[:, 0])[0]


def _from_origin(patterns: Patterns) -> tuple[Minimum, Objective]:
    return maximise_near(patterns, patterns.problem.space.origin)


def _observed(model: Estimates) -> Observed:
    return Observed(model.family._parameters(), np.zeros(len(model._weights)))


def _held(model: Estimates) -> Space:
    values = named(model.kernel, _observed(model))
    del values["_steps"]
    return Space(model.kernel, _observed(model), values)


def _patterns(
    space: Space, data: Observations, start: np.ndarray, unit: float, options: Options
) -> Patterns[Latent]:
    layout = data.design(space.unpack(space.origin)[0], options.mean)
    design = data.regression(layout)[1]
    basis = unit * np.linalg.inv(np.linalg.qr(design, mode="r")) * len(design) ** 0.5
    linear = Linear(data.held(layout), design, start, basis)
    return Patterns(Latent(space, data, linear, options.k, options.mesh, options.report), options.k)


def _searched(
    space: Space,
    data: Observations,
    start: np.ndarray,
    unit: float,
    search: Callable[[Patterns], tuple[Minimum, Objective]],
    options: Options,
) -> Fitted:
    patterns = _patterns(space, data, start, unit, options)
    best, loss = search(patterns)
    hessian = hessian_of(loss, best.point, central=len(patterns.problem.sites) < LARGE)
    errors, (kernel, observed) = (
        space.standard_errors(best.point, hessian),
        space.unpack(best.point),
    )
    del errors["_steps"]
    found = _smoothed(patterns, best.point)
    notes = common_notes(best.converged, errors)
    if found.repaired:
        notes.append(
            f"{found.repaired} pivots of the incomplete factor failed and were replaced, so the "
            "log-likelihood and the variances are rough. Raise k, or use a rougher kernel."
        )
    return {
        "kernel": kernel,
        "noise": float(getattr(observed.family, "noise", 0.0)),
        "log_likelihood": -loss(best.point)[0],
        "converged": best.converged,
        "notes": tuple(notes),
        "_family": observed.family,
        "_errors": errors,
        "_weights": (start + patterns.problem.linear.basis @ observed._steps)[:, None],
        "_weights_covariance": found.covariance,
    }, found


def _smoothed(patterns: Patterns[Latent], vector: np.ndarray) -> Smoothed:
    found = patterns.problem.smoothed(patterns.selected(vector), vector)
    if not np.isfinite(found.log_likelihood + found.follows.sum()):
        raise ValueError(
            "Newton's method finds no mode of the latent field at these parameters. Hold those "
            "that run away with fixed, raise k, or use a rougher kernel."
        )
    return found
