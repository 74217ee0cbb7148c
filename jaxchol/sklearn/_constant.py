"""The model of a constant y, which `fit` refuses but a fold or a first design can hold."""

from collections.abc import Mapping

import jax
import numpy as np

import jaxchol as jc
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.models.estimation.approximation import estimate_coefficients
from jaxchol._src.models.estimation.likelihood import Guess
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.reporting.notes import CONSTANT
from jaxchol._src.models.specification.coefficients import Coefficients
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.parameters import ParameterSpace
from jaxchol._src.models.specification.specification import Approximation, specify


def constant_model(
    kernel: jc.Kernel, x: ArrayLike, y: np.ndarray, k: int | None, options: Mapping[str, ArrayLike]
) -> jc.Model:
    """The likelihood rises without bound as the variances fall, so they stop at y's rounding."""
    fixed, guess = dict(options["fixed"] or {}), Guess()
    variance = (np.finfo(float).eps * (abs(y[0]) or 1.0)) ** 2
    with jax.enable_x64(True):
        data, family = Observations.checked(x, y, None, None), jc.families.Gaussian()
        model = specify(kernel, family, data, fixed.pop("mean", None), options["reml"])
        model = model.under(Approximation(k) if k else Approximation(len(y) - 1, solver="dense"))
        kernel = model.kernel
        # Lengths matter only beside a held variance, and stay where a search would start.
        if options["start"] != "kernel" or not any(name.endswith("variance") for name in fixed):
            kernel = kernel._started(data.x, guess.length, variance)
        noisy = model.family._started(y, guess.noise_share * variance)
        space = ParameterSpace(model, (kernel, noisy), fixed)
        model = model.at(*space.unpack(space.origin))
        unknown = Coefficients(np.zeros((0, 1)), np.zeros((0, 0)))
        estimates = estimate_coefficients(Estimates(model, unknown, {}, np.nan, True), data, None)
        return jc.Model(estimates._replace(notes=(CONSTANT,)))
