"""Estimate a Gaussian model from a factor of the kernel plus the noise."""

from typing import Any

from jaxchol._src.inputs import checks
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.direct import LARGE, Direct
from jaxchol._src.models.estimates import Estimates, trend_of
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.options import NOISE_SHARE, REACH, Options, common_notes
from jaxchol._src.models.parameters import LEAST_NOISE, Space, named
from jaxchol._src.models.search import Patterns, check_finite, hessian_of, maximise
from jaxchol._src.models.starts import unexplained_variance

_FLOORED = (
    f"The noise is kept to at least {LEAST_NOISE:g} of the variance, the least that float64 "
    "resolves, and that limits this fit. If y has a steep trend, pass it as covariates."
)


def fitted(kernel: Kernel, data: Observations, options: Options) -> tuple[dict[str, Any], Field]:
    """The fields of `Model` that are estimated, and the covariance of the sites' means."""
    values, design = data.regression(options.mean)
    variance = unexplained_variance(values, design, data.known_noise)

    def started(reach: float, noise_share: float, scale: float) -> tuple[Kernel, float]:
        signal, noise = scale * variance * (1 - noise_share), scale * variance * noise_share
        return kernel._started(data.x, reach, signal) if options.scans else kernel, noise

    space = Space(*started(REACH, NOISE_SHARE, 1), options.fixed)
    if options.fixed:
        _refuse_exact_repeats(*space.unpack(space.origin), data)
    problem = Direct(space, data, options.mean, options.reml, options.mesh, options.report)
    guess = (lambda *where: space.vector_of(*started(*where))) if options.scans else None
    best, loss = maximise(Patterns(problem, options.k), guess)
    found, (estimate, noise) = loss.at(best.point), space.unpack(best.point)
    hessian = hessian_of(loss, best.point, central=len(problem.sites) < LARGE)
    errors = space.standard_errors(best.point, hessian)
    fields = {
        "kernel": estimate,
        "noise": noise + float(found.floor) if "noise" in space.free else noise,
        "converged": best.converged,
        "notes": (*common_notes(best.converged, errors), *[_FLOORED] * int(found.floor_slope < -1)),
        "_errors": errors,
    }
    return fields | trend_of(found.profile, values.shape[1]), problem.field(best.point)


def with_data(model: Estimates, data: Observations, options: Options) -> dict[str, Any]:
    """The fields that change with the data while the kernel and the noise are held."""
    _refuse_exact_repeats(model.kernel, model.noise, data)
    space = Space(model.kernel, model.noise, named(model.kernel, model.noise))
    problem = Direct(space, data, options.mean, options.reml, options.mesh)
    loss = problem.objective(Patterns(problem, options.k).selected(space.origin))
    check_finite(problem, loss, space.origin)
    return trend_of(loss.at(space.origin).profile, model._weights.shape[1])


def _refuse_exact_repeats(kernel: Kernel, noise: float, data: Observations) -> None:
    each = checks.noise(noise, data.x) + data.known_noise
    Field(checked(kernel, data.x), data.x, each).refuse_exact_repeats()
