"""Gaussian predictions, one target at a time."""

from statistics import NormalDist
from typing import NamedTuple

import jax

from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike


class Prediction(NamedTuple):
    """The Gaussian prediction at each of M targets.

    Attributes:
        mean: Shape (M,), or (M, r) for replicates.
        variance: Shape (M,), of the noise-free field.
    """

    mean: ArrayLike
    variance: ArrayLike

    def interval(self, level: float = 0.95, noise: ArrayLike = 0.0) -> tuple[ArrayLike, ArrayLike]:
        r"""The bounds $\text{mean} \mp z \sqrt{\text{variance} + \text{noise}}$ that hold `level`.

        Without `noise` this covers the field. With its variance, () or (M,), it covers a new
        observation.

        >>> lower, upper = jc.Prediction(np.zeros(1), np.ones(1)).interval(noise=3.0)
        >>> round(upper.item(), 2)
        3.92
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {level}. Try 0.95.")
        with jax.enable_x64(True):
            noise = checks.noise(noise, self.variance)
        library = array_library(self, noise)
        sd = (self.variance + library.asarray(noise)) ** 0.5
        spread = NormalDist().inv_cdf((1 + level) / 2) * sd
        spread = spread if self.mean.ndim == 1 else spread[:, None]
        return self.mean - spread, self.mean + spread
