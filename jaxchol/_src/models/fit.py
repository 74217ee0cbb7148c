"""Maximum-likelihood estimation in one call."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import jax
from jax.sharding import Mesh
from tqdm import tqdm

from jaxchol._src.backend.compiling import at_once
from jaxchol._src.families.base import Family
from jaxchol._src.families.names import family_of
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.models.estimation.approximation import (
    Given,
    estimate_closely,
    estimate_coefficients,
)
from jaxchol._src.models.estimation.likelihood import Options
from jaxchol._src.models.model import Model
from jaxchol._src.models.reporting.notes import notes_on
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.specification import specify

_SECONDS_BEFORE_PROGRESS = 10


def fit(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    k: int | None = None,
    covariates: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    shared: int | None = None,
    family: Family | str = "gaussian",
    offset: ArrayLike | None = None,
    latent: bool | None = None,
    known_noise: ArrayLike | None = None,
    noise_covariates: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    log_prior: Callable[[dict[str, jax.Array]], ArrayLike] | None = None,
    reml: bool = False,
    start: str = "data",
    trust_offset: bool = False,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Model:
    """Fit y given eta = offset + mean + covariates @ coefficients + field, by maximum likelihood.

    By default y is eta plus noise, and the objective is `log_likelihood`. With another `family` it
    is that of `expectation_propagation`. Rough fits on nearest neighbours come first, from lengths
    across the data's scales. Then the pattern is selected, and Fisher scoring climbs on it. Rows at
    one site are treated exactly. It runs in float64, outside `jit`.

    Args:
        kernel: The form of the field's covariance.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,), or (N, r) for replicates with their own mean and coefficients.
        k: Conditioning points for each column. By default `fit` chooses them and `shared`, to be
            close to the exact process: see `Model.divergence`. Small problems are solved densely.
            Predictions are then refined towards exact kriging too.
        covariates: Shape (N, q) or (N,), without a constant column. A categorical or text column
            gets a coefficient for each level but the first.
        groups: Labels of any kind, shape (N,) or (N, g). Each level of each column adds a random
            intercept to eta. There may be 5,000 levels in all. See `Model.group_effects`.
        shared: How many points every column also conditions on, as in `select_pattern`. With a
            given `k`, by default none.
        family: The distribution of y given eta: a name such as "bernoulli" or "poisson", or an
            object of `jaxchol.families`. Its parameters are estimated.
        offset: A known part of eta, shape () or (N,), such as the logarithm of an exposure.
        latent: Whether to factor the field apart from the noise. By default that is done for other
            families than the Gaussian, and in heavy noise if the divergence calls for it.
        known_noise: Measurement variances, shape () or (N,), to which the estimated noise adds.
        noise_covariates: Shape (N, s) or (N,), in which the logarithm of the noise is linear.
            `Model.noise` is then the noise at their means.
        fixed: Values to hold, by name: "mean", "noise", "lengthscale", "left.variance" and so on.
        bounds: The least and the greatest value, by name, as in `{"rate": (0, np.inf)}`. Without
            any, a parameter of your own code may change sign if that gives another valid model.
        log_prior: A JAX function of a dict of the parameters, by those names. It is added to the
            objective, for a penalised or maximum-a-posteriori fit.
        reml: Whether to maximise the restricted likelihood.
        start: "data" starts built-in kernels from the scales of x and y; "kernel" from the values
            that they hold.
        trust_offset: Whether to keep an offset whose logarithm fits y clearly better. By default
            that is refused, since it is nearly always an exposure that lacks its logarithm.
        progress: Whether to show progress on standard error; by default only in long runs.
        mesh: Devices to spread the columns over; by default all local ones.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 200)
    >>> model = jc.fit(jc.Matern(), x, 5 + np.sin(x) + 0.1 * rng.normal(size=200))
    >>> model.converged, round(model.noise**0.5, 1), model.predict([np.pi / 2]).mean.round().item()
    (True, 0.1, 6.0)
    """
    remedy = "Fit first and pass model.predictor() in, or train with log_likelihood."
    of_rows = x, y, covariates, known_noise, noise_covariates, offset, groups
    untraced = at_once("fit", remedy, kernel, fixed, family, of_rows)
    checks.choice("latent", latent, None, True, False)
    checks.choice("start", start, "data", "kernel")
    k = None if k is None else checks.count("k", k, least=1)
    shared = None if shared is None else checks.count("shared", shared)
    fixed, family = dict(fixed or {}), family_of(family)
    with untraced, jax.enable_x64(True), _progress_bar(progress) as report:
        data = Observations.checked(x, y, covariates, known_noise, offset, groups)
        data = data.with_noise_covariates(noise_covariates)
        model = specify(kernel, family, data, fixed.pop("mean", None), reml)
        model = replace(model, refines=k is None)
        checks.within_limits(len(data.x), k or 0, shared or 0)
        options = Options(fixed, mesh, starts_from_data=start == "data", report=report)
        options = options._replace(bounds=bounds, trusts_offset=trust_offset, log_prior=log_prior)
        once = model if "noise" in fixed else model.without_copies()
        estimates, diagnostics = estimate_closely(once, options, Given(k, shared, latent))
        copies = len(data.x) - len(once.data.x)
        notes = tuple(notes_on(estimates, diagnostics._replace(copies=copies)))
        if copies:
            linear = estimate_coefficients(estimates, model.data, mesh).linear
            estimates = estimates._replace(model=replace(estimates.model, data=model.data))
            estimates = estimates._replace(linear=linear)
        return Model(estimates._replace(notes=notes))


@contextlib.contextmanager
def _progress_bar(progress: bool | None) -> Iterator[Callable[[float], None]]:
    """Gives a function to tell each log-likelihood."""
    delay = 0 if progress else _SECONDS_BEFORE_PROGRESS
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else 10  # a log needs few lines
    is_silent = progress is False or sys.stderr is None
    with tqdm(desc="fit", unit=" passes", delay=delay, mininterval=pause, disable=is_silent) as bar:

        def report(log_likelihood: float) -> None:
            bar.set_postfix_str(f"log-likelihood {log_likelihood:.2f}", refresh=False)
            bar.update()

        yield report
