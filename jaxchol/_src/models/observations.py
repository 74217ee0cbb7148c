"""The data of a fitted model, and the design matrix of its mean."""

from typing import NamedTuple

import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike


class Observations(NamedTuple):
    """Copies in float64, which later changes to the caller's arrays do not reach."""

    x: np.ndarray  # (N, D)
    y: np.ndarray  # (N,) or (N, r)
    covariates: np.ndarray  # (N, q), where q may be 0
    known_noise: np.ndarray  # () or (N,)

    @classmethod
    def checked(
        cls, x: ArrayLike, y: ArrayLike, covariates: ArrayLike | None, known_noise: ArrayLike | None
    ) -> "Observations":
        x = checks.sites(checks.floats("x", x, np.float64))
        y = checks.per_row("y", y, len(x), np.float64)
        known = checks.noise(0.0 if known_noise is None else known_noise, x, "known_noise")
        return cls(
            np.array(x), np.array(y), checked_covariates(covariates, len(x)), np.array(known)
        )

    def design(self, covariates: np.ndarray, constant: bool) -> np.ndarray:
        """With a constant, covariates are centred on the data's, lest an offset cost digits."""
        if not constant:
            return covariates
        return np.column_stack(
            [np.ones(len(covariates)), covariates - self.covariates.mean(axis=0)]
        )


def checked_covariates(covariates: ArrayLike | None, n: int) -> np.ndarray:
    if covariates is None:
        return np.zeros((n, 0))
    return np.array(checks.per_row("covariates", covariates, n, np.float64)).reshape(n, -1)
