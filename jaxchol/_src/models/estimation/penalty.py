"""What is added to the log-likelihood: the user's log-prior, and priors that shrink."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.models.estimation.results import Evaluation, positive
from jaxchol._src.models.specification.parameters import ParameterSpace, StandardErrors

_FIRST_SPREAD, _SPREADS = 0.3, (1e-3, 3)  # a prior's standard deviation, and its limits
_CHANGES = np.geomspace(1 / 3, 3, 9)  # of that at one time, as Laplace's method holds only nearby
_FAINT = 1e-2  # a precision for the other parameters, which may have no information
_MOST_CURVED = 256  # parameters for which a Hessian is taken


class Penalty:
    """Each of the space's `shrunk` arrays has a normal prior about zero, of its own spread."""

    def __init__(self, space: ParameterSpace, log_prior: Callable | None) -> None:
        self._space, self._log_prior = space, log_prior and space.of_named(log_prior)
        self._masks = [np.array(space.names) == name for name in space.shrunk]
        self._starts = np.where(sum(self._masks, np.zeros(space.size)), space.starts, 0)
        self._precisions = np.zeros(space.size)
        for mask in self._masks:  # a refit begins with about the spread that it had
            spread = max(np.sqrt(np.mean(self._starts[mask] ** 2)), _FIRST_SPREAD)
            self._precisions[mask] = spread**-2
        self.is_used = bool(log_prior or self._masks)
        if self.is_used and not np.isfinite(self._at(space.origin)[0]):
            raise ValueError(
                "log_prior is not finite at the starting values. For limits, use bounds instead."
            )

    def added_to(self, found: Evaluation, point: np.ndarray) -> Evaluation:
        if not self.is_used:
            return found
        value, gradient, curvature = self._at(point)
        information = None if found.information is None else found.information + curvature
        totals: dict = {"log_likelihood": found.log_likelihood + value, "information": information}
        return dataclasses.replace(found, gradient=found.gradient + gradient, **totals)

    def adapt(self, found: Evaluation, point: np.ndarray) -> None:
        """Choose the spreads that make the data most likely, by Laplace's method around a point."""
        if found.information is None or not found.is_finite:
            return
        information, values = found.information, self._starts + point

        def evidence(precisions: np.ndarray) -> float:
            curvature = information + np.diag(np.maximum(precisions, _FAINT))
            slopes = found.gradient - precisions * values
            fit = slopes @ np.linalg.solve(curvature, slopes) - precisions @ values**2
            return fit + np.log(precisions[precisions > 0]).sum() - np.linalg.slogdet(curvature)[1]

        for mask in self._masks:
            spreads = (self._precisions[mask][0] ** -0.5 * _CHANGES).clip(*_SPREADS)
            trials = (np.where(mask, spread**-2, self._precisions) for spread in spreads)
            self._precisions = max(trials, key=evidence)

    def errors(
        self, point: np.ndarray, information: np.ndarray | None
    ) -> tuple[StandardErrors, float | None]:
        """And if it is used, the effective number of parameters: trace(inv(I + curvature) I)."""
        if information is None or not self.is_used:
            count = float(len(point)) if self.is_used else None
            return self._space.standard_errors(point, information), count
        curvature = self._at(point)[2]
        lost = np.trace(np.linalg.pinv(information + curvature, hermitian=True) @ curvature)
        return self._space.standard_errors(point, information + curvature), len(point) - float(lost)

    def _at(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient, and minus the Hessian with its eigenvalues made positive."""
        gradient, curvature = -self._precisions * (self._starts + point), np.diag(self._precisions)
        value = float(gradient @ (self._starts + point) / 2)
        if self._log_prior is None:
            return value, gradient, curvature
        own, slopes, hessian = jax.device_get(_derivatives(self._log_prior, point))
        if hessian is not None and np.isfinite(hessian).all():
            curvature += positive(hessian)
        return value + float(own), gradient + slopes, curvature


@compiled()
def _derivatives(function: Callable, point: Array) -> tuple[Array, Array, Array | None]:
    hessian = jax.hessian(function)(point) if len(point) <= _MOST_CURVED else None
    return *jax.value_and_grad(function)(point), hessian
