"""Maximum-likelihood estimation in one call."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from jaxchol._src.factors.factor import factor
from jaxchol._src.geometry.maximin import maximin
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import geometry
from jaxchol._src.models.model import Model
from jaxchol._src.models.objective import LARGE, Objective
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.optimise import Minimum, curvature, minimise
from jaxchol._src.models.parameters import Space
from jaxchol._src.patterns.geometric import knn_pattern
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.thin import candidate_count, thin

_REACH = 0.2  # starting lengths, as a fraction of the points' spread
_NOISE_SHARE = 0.1  # of the variance, at the start
_TOLERANCE_PER_ROW = 5e-8  # of log-likelihood; a tenth of a standard error at 100,000 rows
_MOST_SELECTIONS = 3
_MOVED = 0.5  # a parameter that moves by more, in logs, calls for a new selection
_MOST_PARAMETERS_FOR_HESSIAN = 40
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
    and coefficients profiled out. A rough fit on nearest neighbours comes first; then the pattern
    is selected, and selected again if the parameters move far. It computes in float64.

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
    checks.choice("start", start, "data", "kernel")
    k, fixed = checks.count("k", k, least=1), dict(fixed or {})
    delay = 0 if progress else _SECONDS_BEFORE_PROGRESS
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else 10  # a log needs few lines
    bar = tqdm(
        desc="fit", unit=" passes", delay=delay, mininterval=pause, disable=progress is False
    )

    def report(value: float) -> None:
        bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
        bar.update()

    with jax.enable_x64(True), bar:
        data = Observations.checked(x, y, covariates, known_noise)
        mean = checks.floats("fixed['mean']", fixed.pop("mean")).item() if "mean" in fixed else None
        design = data.design(data.covariates, constant=mean is None)
        values = data.y.reshape(len(design), -1) - (mean or 0.0)
        checks.independent_columns("covariates", design, after_constant=mean is None)
        space = _starting_space(kernel, data, _unexplained_variance(values, design), fixed, start)
        arrays = data.x, data.known_noise, values, design if design.size else None
        objective = functools.partial(Objective, space, arrays, reml=reml, mesh=mesh, report=report)

        best, loss = _maximise(space, data, k, objective, mesh)
        result = loss.profile(best.point)[0]
        errors = space.standard_errors(best.point, _hessian(loss, best.point, len(design) < LARGE))
        kernel, noise = space.unpack(best.point)
    return Model(
        kernel=kernel,
        noise=noise,
        log_likelihood=float(result.value),
        converged=best.converged,
        notes=_notes(best.converged, errors),
        k=k,
        reml=reml,
        _data=data,
        _fixed_mean=mean,
        _weights=np.array(result.coefficients) if design.size else np.zeros((0, values.shape[1])),
        _weights_covariance=np.array(result.covariance) if design.size else np.zeros((0, 0)),
        _errors=errors,
    )


def _unexplained_variance(values: np.ndarray, design: np.ndarray) -> float:
    basis = np.linalg.qr(design)[0]
    variance = np.mean((values - basis @ (basis.T @ values)) ** 2)
    if variance > 1e-26 * np.mean(values**2):
        return float(variance)
    if len(values) == 1:
        return 1.0
    raise ValueError(
        "y is constant, or exactly linear in the covariates, so no variation is left for a kernel "
        "to fit. Check that it is the right column."
    )


def _starting_space(
    kernel: Kernel, data: Observations, variance: float, fixed: dict[str, ArrayLike], start: str
) -> Space:
    x: Any = data.x
    kernel = checked(kernel, x)
    if start == "data":
        kernel = kernel._started(x, _REACH, (1 - _NOISE_SHARE) * variance)
    space = Space(kernel, _NOISE_SHARE * variance, fixed)
    kernel, noise = space.unpack(space.origin)
    checked(kernel, x)
    checks.noise(noise, x)
    return space


def _maximise(
    space: Space, data: Observations, k: int, objective: Callable[..., Objective], mesh: Mesh | None
) -> tuple[Minimum, Objective]:
    """The best vector, and the objective on the pattern that it was found with."""
    x, point = data.x, space.origin
    kernel, noise = space.unpack(point)
    places = _lattice(kernel, x)
    order = maximin(places)

    def sound(pattern: Pattern, sampled: bool) -> Objective:
        loss = objective(pattern, sampled=sampled)
        if np.isnan(loss(point)[0]):
            factor(kernel, x, pattern, noise + data.known_noise)  # raises, naming the rows
        return loss

    loss = sound(knn_pattern(places, k, order=order), sampled=True)
    if len(x) == 1:
        return Minimum(point, False), loss
    point = minimise(loss, point, 1e-2, None).point
    for _ in range(_MOST_SELECTIONS):
        point = space.inside(point)
        kernel, noise = space.unpack(point)
        if not np.array_equal(places, places := _lattice(kernel, x)):
            order = maximin(places)
        wide = knn_pattern(places, candidate_count(None, k), order=order)
        pattern = thin(kernel, x, wide, k, noise=noise + data.known_noise, prune=True, mesh=mesh)
        loss = sound(pattern, sampled=False)
        hessian = _hessian(objective(pattern, sampled=True), point, central=False)
        best = minimise(
            loss, _revived(space, loss, point, hessian), _TOLERANCE_PER_ROW * len(x), hessian
        )
        moves, point = np.abs(best.point - point), best.point
        matters = np.diag(hessian) > 1 if hessian is not None else slice(None)
        if not (moves[matters] > _MOVED).any():
            break
    return best, loss


def _lattice(kernel: Kernel, x: Any) -> np.ndarray:
    """The kernel's geometry, rounded so that ties break alike in any units and at any offset."""
    places = np.asarray(geometry(kernel, x))
    places = places - places.min(axis=0)
    return np.round(places * (2**26 / (places.max() or 1.0)))


def _hessian(loss: Objective, point: np.ndarray, central: bool) -> np.ndarray | None:
    return curvature(loss, point, central) if len(point) <= _MOST_PARAMETERS_FOR_HESSIAN else None


def _revived(
    space: Space, loss: Objective, point: np.ndarray, hessian: np.ndarray | None
) -> np.ndarray:
    """Raise any vanished variance that this loss wants back: in logs it feels almost no pull."""
    if hessian is None:
        return point
    pull = -loss(point)[1]
    vanished = space.is_positive & (point < -3) & (np.abs(np.diag(hessian)) < 0.1) & (pull > 0)
    rise = np.log(0.1 / np.where(vanished, pull, 0.1)).clip(0, np.abs(point))
    return point + rise


def _notes(converged: bool, errors: dict[str, Any]) -> tuple[str, ...]:
    notes = [] if converged else ["The optimiser stopped before it converged."]
    for name in (name for name, error in errors.items() if np.isinf(error).any()):
        if name == "noise":
            notes.append("noise is at its boundary: the data do not tell it from zero.")
        else:
            notes.append(f"{name} is at a boundary or not determined by the data.")
    return tuple(notes)
