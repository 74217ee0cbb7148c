"""The model of a constant y, which `fit` refuses but a fold or a first design can hold."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

import jaxchol as jc
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import converted
from jaxchol._src.models import fit_direct
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.options import NOISE_SHARE, REACH, Options
from jaxchol._src.models.parameters import Space

_NOTE = "y is constant, so nothing was estimated: variances that are not held are all but zero."


def constant_model(
    kernel: jc.Kernel,
    x: np.ndarray,
    y: np.ndarray,
    k: int,
    fixed: Mapping[str, ArrayLike] | None,
    reml: bool,
    start: str,
) -> jc.Model:
    """The likelihood rises without bound as the variances fall, so they stop at y's rounding."""
    held = dict(fixed or {})
    mean = np.asarray(held.pop("mean"), float).item() if "mean" in held else None
    variance = (np.finfo(float).eps * (abs(y[0]) or 1.0)) ** 2
    with jax.enable_x64(True):
        kernel = converted(kernel, x)
        # Lengths matter only beside a held variance, and stay where a search would start.
        is_given = start == "kernel" and any(name.endswith("variance") for name in held)
        first = kernel if is_given else kernel._started(x, REACH, variance)
        space = Space(first, NOISE_SHARE * variance, held)
        kernel, noise = space.unpack(space.origin)
        data = Observations.checked(x, y, None, None)
        model = jc.Model(
            kernel=kernel,
            noise=noise,
            log_likelihood=np.nan,
            converged=True,
            notes=(_NOTE,),
            k=k,
            reml=reml,
            _data=data,
            _fixed_mean=mean,
            _weights=np.zeros((0, 1)),
            _weights_covariance=np.zeros((0, 0)),
            _errors={},
        )
        options = Options(k, {}, mean, reml, False, None)
        return dataclasses.replace(model, **fit_direct.with_data(model, data, options))
