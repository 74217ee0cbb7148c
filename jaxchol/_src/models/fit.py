"""Maximum-likelihood estimation in one call."""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import jax
from jax.sharding import Mesh
from tqdm import tqdm

from jaxchol._src.backend.compiling import at_once
from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family, known_of
from jaxchol._src.families.names import family_of
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, Outputs, converted
from jaxchol._src.models import fit_direct, fit_latent
from jaxchol._src.models.design import Design, Mean, blocks_of
from jaxchol._src.models.model import Model
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.options import Options
from jaxchol._src.models.route import is_noise_heavy

_SECONDS_BEFORE_PROGRESS = 10
_SLACK = 2.0  # in log-likelihood, which the latent route may lose and still be taken
_HEAVY = (
    "The noise is heavy, so predictions from 40 points are less precise than they could be: raise "
    "k in predict. The latent route, which mends that, {}."
)


def fit(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    k: int = 20,
    covariates: ArrayLike | None = None,
    *,
    family: Family | str = "gaussian",
    offset: ArrayLike | None = None,
    latent: bool | None = None,
    known_noise: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    reml: bool = False,
    start: str = "data",
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Model:
    """Fit y given eta = offset + mean + covariates @ coefficients + field, by maximum likelihood.

    By default y is eta plus noise, and L-BFGS maximises `log_likelihood`. With another `family`,
    or in heavy noise, it maximises that of `laplace`. Rough fits on nearest neighbours come first,
    from lengths across the data's scales; then the pattern is selected, and selected again if the
    parameters move far. Rows at one site are treated exactly. It runs in float64, outside `jit`.

    Args:
        kernel: The form of the field's covariance.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,), or (N, r) for replicates with their own mean and coefficients.
        k: Conditioning points for each column.
        covariates: Shape (N, q) or (N,), without a constant column.
        family: The distribution of y given eta: a name such as "bernoulli" or "poisson", or an
            object of `jaxchol.families`. Its parameters are estimated.
        offset: A known part of eta, shape () or (N,), such as the logarithm of an exposure.
        latent: For Gaussian data, whether to factor the field apart from the noise. By default
            that is done where the noise is too heavy for 40 neighbours to average out.
        known_noise: Measurement variances, shape () or (N,), to which the estimated noise adds.
        fixed: Values to hold, by name: "mean", "noise", "lengthscale", "left.variance" and so on.
        reml: Whether to maximise the restricted likelihood.
        start: "data" starts built-in kernels from the scales of x and y; "kernel" from the values
            that they hold.
        progress: Whether to show progress on standard error; by default only in long runs.
        mesh: Devices to spread the columns over; by default all local ones.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 200)
    >>> model = jc.fit(jc.Matern(), x, 5 + np.sin(x) + 0.1 * rng.normal(size=200))
    >>> model.converged, round(model.noise**0.5, 1), model.predict([np.pi / 2]).mean.round().item()
    (True, 0.1, 6.0)
    """
    remedy = "Fit first and pass model.predictor() in, or train with log_likelihood."
    untraced = at_once("fit", remedy, kernel, x, y, covariates, known_noise, fixed, family, offset)
    checks.choice("latent", latent, None, True, False)
    checks.choice("start", start, "data", "kernel")
    k, fixed, family = checks.count("k", k, least=1), dict(fixed or {}), family_of(family)
    delay = 0 if progress else _SECONDS_BEFORE_PROGRESS
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else 10  # a log needs few lines
    is_silent = progress is False or sys.stderr is None
    bar = tqdm(desc="fit", unit=" passes", delay=delay, mininterval=pause, disable=is_silent)

    def report(value: float) -> None:
        bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
        bar.update()

    with untraced, jax.enable_x64(True), bar:
        data = _with_family(Observations.checked(x, y, covariates, known_noise, offset), family)
        kernel, family = converted(kernel, data.x), family._parameters()
        kernel._checked(data.x)
        outputs = kernel._outputs(data.x.shape[1])
        mean = _held_mean(fixed.pop("mean", None), outputs, data)
        _check_design(data, kernel, mean)
        options = Options(k, fixed, mean, reml, start == "data", mesh, report)
        given: dict[str, Any] = {"k": k, "reml": reml, "_data": data, "_fixed_mean": mean}
        obstacle = "takes no replicates" if data.y.ndim == 2 else "has no reml" if reml else None
        if outputs and family._is_additive:
            obstacle = "has one noise for all outputs"
        if latent or type(family) is not Gaussian:
            if latent is False:
                raise ValueError("Only Gaussian data can do without a latent field. Drop latent.")
            if obstacle:
                raise ValueError(f"The latent route, which this fit needs, {obstacle}.")
            fields, smoothed = fit_latent.fitted(kernel, family, data, options)
            return Model(**given, **fields)._knowing(smoothed)

        fields, field = fit_direct.fitted(kernel, data, options)
        direct = Model(**given, **fields)
        if latent is False or outputs or not is_noise_heavy(field):
            return direct
        if obstacle is None:
            found, smoothed = fit_latent.refined(direct, options)
            if not smoothed.repaired and found["log_likelihood"] > direct.log_likelihood - _SLACK:
                return Model(**given, **found)._knowing(smoothed)
        note = _HEAVY.format(obstacle or "approximates this kernel worse")
        return dataclasses.replace(direct, notes=(*direct.notes, note))


def _with_family(data: Observations, family: Family) -> Observations:
    """With what the family knows of the rows."""
    known = known_of(family, data.y)
    if isinstance(family, Gaussian):
        return data._replace(known_noise=data.known_noise + known)
    if data.known_noise.any():
        raise ValueError(f"known_noise does not apply to the {type(family).__name__} family.")
    return data._replace(known=known)


def _held_mean(given: ArrayLike | None, outputs: Outputs | None, data: Observations) -> Mean:
    if given is None:
        has_only_slopes = outputs and outputs.are_slopes and data.x[:, -1].all()
        return 0.0 if has_only_slopes else None
    count = blocks_of(outputs)
    mean = checks.floats("fixed['mean']", given).ravel()
    if len(mean) not in (1, count):
        raise ValueError(f"fixed['mean'] must have {count} entries, but has {len(mean)}.")
    return mean.item() if len(mean) == 1 else mean.tolist()


def _check_design(data: Observations, kernel: Kernel, mean: Mean) -> None:
    outputs = kernel._outputs(data.x.shape[1])
    if blocks_of(outputs) == 1:
        matrix = data.regression(data.design(kernel, mean))[1]
        return checks.independent_columns("covariates", matrix, after_constant=mean is None)
    if data.y.ndim == 2:
        raise ValueError(
            "With Coregional, y has shape (N,), and the last column of x numbers the outputs. "
            "jaxchol.long_form builds such rows from a table."
        )
    for i in range(blocks_of(outputs)):
        if not (rows := data.x[:, -1] == i).any():
            raise ValueError(
                f"Output {i} has no data: no row of x ends in {i}. Number the outputs from 0 "
                "without gaps, and give Coregional their count."
            )
        own = Design.of(None, data.x[rows], data.covariates[rows], None if mean is None else 0.0)
        matrix = own.matrix(data.x[rows], data.covariates[rows])
        checks.independent_columns(f"covariates, for output {i},", matrix, mean is None)
    return None
