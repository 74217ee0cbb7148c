"""Maximum-likelihood estimation in one call."""

import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from jaxchol._src.backend.compiling import at_once
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, converted
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.estimates import trend_of
from jaxchol._src.models.model import Model
from jaxchol._src.models.objective import LARGE, Problem
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.parameters import LEAST_NOISE, Space
from jaxchol._src.models.search import hessian_of, maximise
from jaxchol._src.models.starts import Guess, unexplained_variance

_REACH = 0.2  # typical lengths, as a fraction of the points' spread
_NOISE_SHARE = 0.1  # of the variance, typically
_SECONDS_BEFORE_PROGRESS = 10


def fit(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    k: int = 20,
    covariates: ArrayLike | None = None,
    *,
    known_noise: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    reml: bool = False,
    start: str = "data",
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Model:
    """Fit y = mean + covariates @ coefficients + field + noise by maximum likelihood.

    L-BFGS maximises `log_likelihood` over the kernel's parameters and the noise, with the mean
    and coefficients profiled out. Rough fits on nearest neighbours come first, from lengths across
    the data's scales; then the pattern is selected, and selected again if the parameters move far.
    Rows at one site are treated exactly. It computes in float64, outside `jit`.

    Args:
        kernel: The form of the field's covariance.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,), or (N, r) for replicates with their own mean and coefficients.
        k: Conditioning points for each column.
        covariates: Shape (N, q) or (N,), without a constant column.
        known_noise: Measurement variances, shape () or (N,), to which the estimated noise adds.
        fixed: Values to hold, by name: "mean", "noise", "lengthscale", "left.variance" and so on.
        reml: Whether to maximise the restricted likelihood.
        start: "data" starts built-in kernels from the scales of x and y; "kernel" from the values
            that they hold.
        progress: Whether to show progress on standard error; by default only in long runs.
        mesh: Devices to spread the columns over; by default all local ones.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 200)
    >>> model = jc.fit(jc.Matern(), x, 5 + np.sin(x) + 0.1 * rng.normal(size=200), k=10)
    >>> model.converged, round(model.noise**0.5, 1), model.predict([np.pi / 2]).mean.round().item()
    (True, 0.1, 6.0)
    """
    remedy = "Fit first and pass model.predictor() in, or train with log_likelihood."
    untraced = at_once("fit", remedy, kernel, x, y, covariates, known_noise, fixed)
    checks.choice("start", start, "data", "kernel")
    k, fixed = checks.count("k", k, least=1), dict(fixed or {})
    delay = 0 if progress else _SECONDS_BEFORE_PROGRESS
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else 10  # a log needs few lines
    is_silent = progress is False or sys.stderr is None
    bar = tqdm(desc="fit", unit=" passes", delay=delay, mininterval=pause, disable=is_silent)

    def report(value: float) -> None:
        bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
        bar.update()

    with untraced, jax.enable_x64(True), bar:
        data = Observations.checked(x, y, covariates, known_noise)
        mean = checks.floats("fixed['mean']", fixed.pop("mean")).item() if "mean" in fixed else None
        values, design = data.regression(mean)
        checks.independent_columns("covariates", design, after_constant=mean is None)
        variance = unexplained_variance(values, design, data.known_noise)
        space, guess = _starting(converted(kernel, data.x), data, variance, fixed, start)
        problem = Problem(space, data, mean, reml, mesh, report)
        best, loss = maximise(problem, k, guess)
        found = loss.at(best.point)
        hessian = hessian_of(loss, best.point, central=len(problem.sites) < LARGE)
        errors = space.standard_errors(best.point, hessian)
    kernel, noise = space.unpack(best.point)
    return Model(
        kernel=kernel,
        noise=noise + float(found.floor) if "noise" in space.free else noise,
        converged=best.converged,
        notes=_notes(best.converged, errors, is_floored=found.floor_slope < -1),
        k=k,
        reml=reml,
        _data=data,
        _fixed_mean=mean,
        _errors=errors,
        **trend_of(found.profile, values.shape[1]),
    )


def _starting(
    kernel: Kernel, data: Observations, variance: float, fixed: dict[str, ArrayLike], start: str
) -> tuple[Space, Guess | None]:
    """The parameters, and starting vectors at any scale unless the kernel's own are to be used."""

    def started(reach: float, noise_share: float, scale: float) -> tuple[Kernel, float]:
        signal, noise = scale * variance * (1 - noise_share), scale * variance * noise_share
        return kernel._started(data.x, reach, signal) if start == "data" else kernel, noise

    kernel._checked(data.x)
    space = Space(*started(_REACH, _NOISE_SHARE, 1), fixed)
    if fixed:
        held, noise = space.unpack(space.origin)
        each = checks.noise(noise, data.x) + data.known_noise
        Field(checked(held, data.x), data.x, each).refuse_exact_repeats()
    return space, (lambda *where: space.vector_of(*started(*where))) if start == "data" else None


def _notes(converged: bool, errors: dict[str, Any], is_floored: bool) -> tuple[str, ...]:
    notes = [] if converged else ["The optimiser stopped before it converged."]
    for name in (name for name, error in errors.items() if np.isinf(error).any()):
        if name == "noise":
            notes.append("noise is at its boundary: the data do not tell it from zero.")
        else:
            notes.append(f"{name} is at a boundary or not determined by the data.")
    if is_floored:
        notes.append(
            f"The noise is kept to at least {LEAST_NOISE:g} of the variance, the least that "
            "float64 resolves, and that limits this fit. If y has a steep trend, pass it as "
            "covariates."
        )
    return tuple(notes)
