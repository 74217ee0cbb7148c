"""What a pass, a climb and a whole fit give."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxchol._src.models.process.estimates import Diagnostics, Estimates
from jaxchol._src.models.specification.coefficients import Coefficients
from jaxchol._src.patterns.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The result of one pass."""

    log_likelihood: float  # NaN where it cannot be computed
    gradient: np.ndarray  # (P,)
    information: np.ndarray | None  # (P, P); None unless the likelihood `is_scored`
    coefficients: Coefficients | None = None
    floor_slope: float = 0.0  # of the log-likelihood, in the logarithm of the least noise
    logdet: float = np.nan  # of the rows' covariance, where one pass gives it
    is_rough: bool = False  # whether the gradient tells a short step's gain better than the value

    @property
    def is_finite(self) -> bool:
        parts = self.log_likelihood, self.gradient, self.information
        return all(part is None or np.isfinite(part).all() for part in parts)


class Objective(NamedTuple):
    """The log-likelihood on one pattern, as a function of the parameter vector."""

    evaluate: Callable[[np.ndarray], Evaluation]
    # The log-likelihood and its point, after scaling the variances best if that is cheap.
    rescaled: Callable[[np.ndarray], tuple[float, np.ndarray]]
    pattern: Pattern | None
    share: float = 1.0  # of the columns that it reads


class Optimum(NamedTuple):
    point: np.ndarray
    evaluation: Evaluation
    converged: bool
    objective: Objective


class Fit(NamedTuple):
    estimates: Estimates
    diagnostics: Diagnostics


def positive(curvature: np.ndarray) -> np.ndarray:
    """With the eigenvalues' sizes: away from the top, a Hessian has either sign."""
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
    return vectors * np.abs(values) @ vectors.T
