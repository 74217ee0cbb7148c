"""Choose the cheapest approximation that is close to the exact process, within a budget."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from jax.sharding import Mesh

from jaxchol._src.geometry.repeats import distinct_sites
from jaxchol._src.models.estimation.estimate import estimate
from jaxchol._src.models.estimation.likelihood import Options
from jaxchol._src.models.estimation.results import Fit
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.process.sites import divergence_under, tolerated_divergence, usual_k
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.specification import Approximation, Solver, Specification

_DENSE_WORK, _COMPILING = 1 / 25, 2e9  # for each site cubed; and what a step's programs add
_LATENT_WORK, _ROUNDS_WORK = 4, 4  # over that of the response solver; and of Gaussian data
_LEAST_CUT = 1.5  # the factor by which a richer step must lower the divergence
_MOST_REFITS = 2
# The factor on a target's points where the fit stays coarse, since refinement may then fail too.
_COARSE_PREDICTION = 3


class Ladder(NamedTuple):
    """The approximations that `fit` may choose among."""

    steps: tuple = (20, 0), (40, 0), (20, 128), (20, 384), (40, 384)  # k and shared
    budget: float = 8e9  # multiplications in a pass: about five seconds on two cores
    dense_at_once: int = 1000  # sites: as quick as the first step
    most_dense: int = 6000  # sites: what takes 1.5 GB


_USUAL = Ladder()


class Given(NamedTuple):
    """What the caller has chosen already."""

    k: int | None = None
    shared: int | None = None
    latent: bool | None = None


def estimate_closely(
    model: Specification, options: Options, given: Given, ladder: Ladder = _USUAL
) -> Fit:
    """Under what is given, and else under what the divergence calls for."""
    sites, size = (len(distinct_sites(x)[0]) for x in (model.data.x, model.points))
    dense = Approximation(size - 1, solver="dense")
    rounds = 1 if model.is_gaussian else _ROUNDS_WORK
    may_be_dense = given[:2] == (None, None) and not given.latent
    may_be_dense &= rounds * size**3 <= ladder.most_dense**3
    if may_be_dense and size <= ladder.dense_at_once:
        return estimate(model.under(dense), options)

    is_latent = not model.is_gaussian if given.latent is None else given.latent
    solver: Solver = "latent" if is_latent else "response"
    first = Approximation(given.k or ladder.steps[0][0], solver=solver)
    fit = estimate(model.under(first), options)
    if given.shared:  # the search for a start needs no shared points, and is far quicker without
        fit = _refit(fit, first._replace(shared=given.shared), options)
    tolerance = tolerated_divergence(sites)
    budget = rounds * _DENSE_WORK * size**3 - _COMPILING if may_be_dense else ladder.budget
    divergence = functools.cache(functools.partial(divergence_under, fit.estimates))
    for _ in range(_MOST_REFITS):  # a richer fit has other parameters, which may need more again
        current = fit.estimates.model.approximation
        richer = _richer(fit, given, ladder, sites, budget)
        if given.k and not richer:  # then the divergence waits until someone asks
            return fit
        choice = _cheapest(divergence, [current, *richer], tolerance)
        if divergence(choice) > tolerance and may_be_dense:
            return _refit(fit, dense, options)
        if choice == current:
            break
        fit = _refit(fit, choice, options._replace(is_coarse=divergence(choice) > tolerance))
        divergence = functools.cache(functools.partial(divergence_under, fit.estimates))

    model, found = fit.estimates.model, divergence(fit.estimates.model.approximation)
    k = 2 * model.approximation.k if found <= tolerance else _COARSE_PREDICTION * usual_k(model)
    if not given.k and k > usual_k(model):
        model = model.under(model.approximation._replace(prediction_k=k))
    return fit._replace(estimates=fit.estimates._replace(model=model, divergence=found))


def estimate_coefficients(earlier: Estimates, data: Observations, mesh: Mesh | None) -> Estimates:
    """From other data, while the kernel and the family are held. An exact fit may outgrow that."""
    model, options = dataclasses.replace(earlier.model, data=data), Options.holding(earlier, mesh)
    if model.approximation.solver == "dense":
        estimates = estimate_closely(model, options, Given()).estimates
    else:
        estimates = estimate(model, options).estimates
    model, errors = model.under(estimates.model.approximation), earlier.parameter_errors
    converged = earlier.converged and estimates.converged
    estimates = estimates._replace(effective_parameters=earlier.effective_parameters)
    return estimates._replace(model=model, parameter_errors=errors, converged=converged)


def _refit(fit: Fit, approximation: Approximation, options: Options) -> Fit:
    return estimate(fit.estimates.model.under(approximation), options._replace(start=fit.estimates))


def _richer(
    fit: Fit, given: Given, ladder: Ladder, sites: int, budget: float
) -> list[Approximation]:
    """The steps that cost more than the fit's own and keep what is given, from the cheapest."""
    current = fit.estimates.model.approximation

    def work(approximation: Approximation) -> float:
        k, m, _, solver = approximation
        return sites * (k**3 / 4 + m * (m + k**2)) * (_LATENT_WORK if solver == "latent" else 1)

    # A latent field gains only where the data are weak, and elsewhere its factor may be poor.
    may_be_latent = fit.diagnostics.is_weak and given.latent is None
    solvers: set[Solver] = {current.solver, "latent" if may_be_latent else current.solver}
    steps = {
        Approximation(k, m if given.shared is None else given.shared, 0, solver)
        for k, m in ([current[:2]] if given.k else ladder.steps)
        for solver in solvers
    }
    affordable = sorted((s for s in steps if work(current) < work(s) <= budget), key=work)
    # Each step that is tried compiles for longer than fewer shared points would save.
    return sorted({(s.k, s.solver, s.shared > 0): s for s in affordable}.values(), key=work)


def _cheapest(divergence: Callable, steps: list[Approximation], tolerance: float) -> Approximation:
    """The first that is close enough, or else the last that is clearly better."""
    best = steps[0]
    for step in steps:
        if divergence(step) <= tolerance:
            return step
        if _LEAST_CUT * divergence(step) < divergence(best):
            best = step
    return best
