"""Estimate a Gaussian model from a factor of the kernel plus the noise."""

from typing import Any

import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.kernels.base import Kernel, checked, of_rows
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.design import Design
from jaxchol._src.models.direct import LARGE, Direct
from jaxchol._src.models.estimates import Estimates, trend_of
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.options import NOISE_SHARE, REACH, Options, common_notes
from jaxchol._src.models.parameters import LEAST_NOISE, Space, named
from jaxchol._src.models.search import Patterns, check_finite, hessian_of, maximise
from jaxchol._src.models.starts import variances_of

_FLOORED = (
    f"The noise is kept to at least {LEAST_NOISE:g} of the variance, the least that float64 "
    "resolves, and that limits this fit. If y has a steep trend, pass it as covariates."
)


def fitted(kernel: Kernel, data: Observations, options: Options) -> tuple[dict[str, Any], Field]:
    """The fields of `Model` that are estimated, and the covariance of the sites' means."""
    design = data.design(kernel, options.mean)
    values, matrix = data.regression(design)
    variance, observed = variances_of(values, matrix, data, design.outputs), _observed(design, data)
    fixed = options.fixed
    if design.outputs and np.shape(fixed.get("noise", [])) in ((), variance.shape):
        fixed = fixed | {"noise": np.broadcast_to(fixed["noise"], variance.shape)[observed]}

    def started(reach: float, noise_share: float, scale: float) -> tuple[Kernel, Any]:
        signal, noise = scale * variance * (1 - noise_share), scale * variance * noise_share
        first = kernel._started(data.x, reach, signal) if options.scans else kernel
        return first, noise[observed] if design.outputs else noise

    def of_all(noise: Any, absent: float) -> Any:
        """An output without rows has no noise to estimate."""
        return np.where(observed, noise[observed.cumsum() - 1], absent) if design.outputs else noise

    space = Space(*started(REACH, NOISE_SHARE, 1), fixed)
    if fixed:
        held, noise = space.unpack(space.origin)
        _refuse_exact_repeats(held, of_all(noise, 0), data)
    problem = Direct(space, data, design, options.reml, options.mesh, options.report)
    guess = (lambda *where: space.vector_of(*started(*where))) if options.scans else None
    best, loss = maximise(Patterns(problem, options.k), guess)
    found, (estimate, noise) = loss.at(best.point), space.unpack(best.point)
    hessian = hessian_of(loss, best.point, central=len(problem.sites) < LARGE)
    errors = space.standard_errors(best.point, hessian)
    noise = of_all(noise, 0)
    if "noise" in space.free:
        noise, errors["noise"] = noise + found.floor, of_all(errors["noise"], np.nan)
    fields = {
        "kernel": estimate,
        "noise": noise if design.outputs else float(noise),
        "converged": best.converged,
        "notes": (*common_notes(best.converged, errors), *[_FLOORED] * int(found.floor_slope < -1)),
        "_errors": errors,
    }
    return fields | trend_of(found.profile, values.shape[1]), problem.field(best.point)


def with_data(model: Estimates, data: Observations, options: Options) -> dict[str, Any]:
    """The fields that change with the data while the kernel and the noise are held."""
    _refuse_exact_repeats(model.kernel, model.noise, data)
    design = data.design(model.kernel, options.mean)
    noise = model.noise[_observed(design, data)] if design.outputs else model.noise
    space = Space(model.kernel, noise, named(model.kernel, noise))
    problem = Direct(space, data, design, options.reml, options.mesh)
    loss = problem.objective(Patterns(problem, options.k).selected(space.origin))
    check_finite(problem, loss, space.origin)
    return trend_of(loss.at(space.origin).profile, model._weights.shape[1])


def _observed(design: Design, data: Observations) -> np.ndarray:
    """Which outputs have rows."""
    return np.isin(range(design.outputs.count if design.outputs else 0), data.x[:, -1])


def _refuse_exact_repeats(kernel: Kernel, noise: Any, data: Observations) -> None:
    each = checks.noise(of_rows(noise, data.x), data.x) + data.known_noise
    Field(checked(kernel, data.x), data.x, each).refuse_exact_repeats()
