"""The model of a constant y, which `fit` refuses but a fold or a first design can hold."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

import jaxchol as jc
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.models.estimation.approximation import estimate_weights
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.interface import Guess
from jaxchol._src.models.methods.weights import Weights
from jaxchol._src.models.model import model_of
from jaxchol._src.models.reporting.notes import CONSTANT
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.parameters import ParameterSpace
from jaxchol._src.models.specification.specification import Approximation, specify


def constant_model(
    kernel: jc.Kernel,
    x: ArrayLike,
    y: np.ndarray,
    k: int | None,
    fixed: Mapping[str, ArrayLike] | None,
    reml: bool,
    start: str,
) -> jc.Model:
    """The likelihood rises without bound as the variances fall, so they stop at y's rounding."""
    fixed, guess = dict(fixed or {}), Guess()
    variance = (np.finfo(float).eps * (abs(y[0]) or 1.0)) ** 2
    with jax.enable_x64(True):
        data, family = Observations.checked(x, y, None, None), jc.families.Gaussian()
        approximation = Approximation(k) if k else Approximation(len(y) - 1, is_dense=True)
        model = specify(
            kernel, family, data, fixed.pop("mean", None), approximation, reml, latent=False
        )
        kernel = model.kernel
        # Lengths matter only beside a held variance, and stay where a search would start.
        if start != "kernel" or not any(name.endswith("variance") for name in fixed):
            kernel = kernel._started(data.x, guess.length, variance)
        space = ParameterSpace(kernel, model.family._started(guess.noise_share * variance), fixed)
        kernel, noise = space.unpack(space.origin)
        model = dataclasses.replace(model, kernel=kernel, family=noise)
        unknown = Weights(np.zeros((0, 1)), np.zeros((0, 0)))
        fit = estimate_weights(Estimates(model, unknown, {}, np.nan, True), data, None)
        return model_of(fit.estimates._replace(notes=(CONSTANT,)), fit.process)
