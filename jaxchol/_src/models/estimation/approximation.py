"""Choose the cheapest approximation that is close to the exact process, within a budget."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.models.estimation.estimate import estimate
from jaxchol._src.models.estimation.heavy_noise import is_noise_heavy
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.interface import Fit, Options
from jaxchol._src.models.methods.process import tolerated_divergence, usual_k
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.specification import Approximation, Specification

PLAIN = Approximation(k=20)
_LADDER = [Approximation(*step) for step in [(40, 0), (20, 128), (20, 384), (40, 384)]]  # by cost
_DENSE_AT_ONCE, _MOST_DENSE = 1000, 6000  # sites: as quick as PLAIN; and what takes 1.5 GB
_BUDGET = 8e9  # multiplications in a pass: about five seconds on two cores
_DENSE_WORK, _COMPILING = 1 / 25, 2e9  # for each site cubed; and what a step's programs add
_LATENT_WORK = 4  # over that for Gaussian data
_LEAST_CUT = 1.5  # the factor by which a richer step must lower the divergence
_IN_HEAVY_NOISE = 1.0  # nats of divergence
_MOST_REFITS = 2
_COARSE_PREDICTION = 3  # the factor on a target's points, where the fit stays coarse


def estimate_closely(
    model: Specification, options: Options, k: int | None, shared: int | None
) -> Fit:
    """Under the k and the shared points that are given, or else that the divergence calls for."""
    sites = len(np.unique(first_at_site(model.data.x)))
    size = len(np.unique(first_at_site(model.points))) if model.has_groups else sites
    dense = Approximation(size - 1, is_dense=True)
    may_be_dense = k is None and shared is None and not model.latent and size <= _MOST_DENSE
    if may_be_dense and size <= _DENSE_AT_ONCE:
        return estimate(model.under(dense), options)

    fit = estimate(model.under(Approximation(k or PLAIN.k)), options)
    if shared:  # the search for a start needs no shared points, and is far quicker without
        fit = _refit(fit, Approximation(k or PLAIN.k, shared), options)
    if k:
        return fit
    tolerance = tolerated_divergence(sites)
    budget = _DENSE_WORK * size**3 - _COMPILING if may_be_dense else _BUDGET
    for _ in range(_MOST_REFITS):  # a richer fit has other parameters, which may need more again
        current = fit.estimates.model.approximation
        if fit.process.divergence(current) <= tolerance:
            break
        choice = _cheapest(fit, _richer(fit, shared, budget), tolerance)
        if choice.shared and _has_heavy_noise(fit):
            choice = _cheapest(fit, _richer(fit, shared, budget), _IN_HEAVY_NOISE)
        if fit.process.divergence(choice) > tolerance and may_be_dense:
            return _refit(fit, dense, options)
        if choice == current:
            break
        fit = _refit(fit, choice, options)
    return _with_prediction_k(fit, tolerance)


def estimate_weights(earlier: Estimates, data: Observations, mesh: Mesh | None) -> Fit:
    """From other data, while the kernel and the family are held. An exact fit may outgrow that."""
    model, options = dataclasses.replace(earlier.model, data=data), Options.holding(earlier, mesh)
    if model.approximation.is_dense:
        fit = estimate_closely(model, options, None, None)
    else:
        fit = estimate(model, options)
    estimates = fit.estimates._replace(
        model=model.under(fit.estimates.model.approximation),
        parameter_errors=earlier.parameter_errors,
        converged=earlier.converged and fit.estimates.converged,
    )
    return fit._replace(estimates=estimates)


def _has_heavy_noise(fit: Fit) -> bool:
    """Then the data determine few numbers, and a divergence that they share moves each one more."""
    model = fit.estimates.model
    return not (model.latent or model.design.outputs) and is_noise_heavy(fit.process.sites)


def _refit(fit: Fit, approximation: Approximation, options: Options) -> Fit:
    options = options._replace(start=fit.estimates, information=fit.information)
    return estimate(fit.estimates.model.under(approximation), options)


def _richer(fit: Fit, shared: int | None, budget: float) -> Iterator[Approximation]:
    model, sites = fit.estimates.model, len(fit.process.sites.x)

    def work(approximation: Approximation) -> float:
        k, m, *_ = approximation
        return sites * (k**3 / 4 + m * (m + k**2)) * (_LATENT_WORK if model.latent else 1)

    steps = (step if shared is None else step._replace(shared=shared) for step in _LADDER)
    return (step for step in steps if work(model.approximation) < work(step) <= budget)


def _cheapest(fit: Fit, richer: Iterable[Approximation], tolerance: float) -> Approximation:
    """The first that is close enough, or else the last that is clearly better."""
    best, divergence = fit.estimates.model.approximation, fit.process.divergence
    for step in richer:
        if divergence(step) <= tolerance:
            return step
        if _LEAST_CUT * divergence(step) < divergence(best):
            best = step
    return best


def _with_prediction_k(fit: Fit, tolerance: float) -> Fit:
    model, usual = fit.estimates.model, usual_k(fit.estimates.model)
    is_close = fit.process.divergence(model.approximation) <= tolerance
    k = max(usual, 2 * model.approximation.k) if is_close else _COARSE_PREDICTION * usual
    if k != usual:
        fit.process.model = model = model.under(model.approximation._replace(prediction_k=k))
    return fit._replace(estimates=fit.estimates._replace(model=model))
