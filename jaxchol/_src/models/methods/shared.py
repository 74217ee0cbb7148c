"""Gaussian data, by shared points and a sparse factor of what they leave."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxchol._src.inference.moments import Moments
from jaxchol._src.inference.passes.shared_stages import Columns, shared_information, shared_pass
from jaxchol._src.models.methods.gaussian import GaussianEvaluation, GaussianMethod
from jaxchol._src.models.methods.interface import Objective, Optimum, Options
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class _Evaluation(GaussianEvaluation):
    own_information: Callable[[], np.ndarray]


class SharedMethod(GaussianMethod):
    """The information costs a pass for each parameter.

    So a climb begins with that of the fit before it, and renews it after twice as many passes.
    """

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        self._settings = {"adds_floor": self._adds_floor, "mesh": options.mesh}
        self._information = options.information if self.space.size else np.zeros((0, 0))
        self._passes = 0

    def prepare(self) -> None:
        """The programs' shapes follow from a pattern."""

    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        assert pattern is not None
        evaluate = functools.partial(self._at_columns, self._columns(pattern))
        return Objective(evaluate, functools.partial(self._rescaled, evaluate), pattern)

    def information_at(self, optimum: Optimum) -> np.ndarray | None:
        evaluation = optimum.evaluation
        assert isinstance(evaluation, _Evaluation)
        return (
            evaluation.own_information()
            if self.is_scored and self.space.size
            else evaluation.information
        )

    def _columns(self, pattern: Pattern) -> Columns:
        columns = Columns.of(pattern, len(self._arguments[1].sites))
        if self.is_scored and self.space.size:
            mix = self._block.residuals(np.eye(sum(self._block.origin.shape)))
            arguments = *self._arguments, columns, self.space.origin, mix
            shared_information.prepare(*arguments, **self._settings)
        return columns

    def _run(self, arguments: tuple, settings: dict) -> tuple[Array, Moments, Callable]:
        """The gradient, the moments, and the information as a function of the residuals' mix."""
        gradient, sums = shared_pass(*arguments, **settings)
        return gradient, sums, functools.partial(shared_information, *arguments, **self._settings)

    def _at_columns(self, columns: Columns, point: np.ndarray) -> GaussianEvaluation:
        settings = self._settings | {"p": len(self._block.basis), "reml": self.model.reml}
        *results, information_of = self._run((*self._arguments, columns, point), settings)
        gradient, sums = jax.device_get(results)
        value, _, weights = self._profiled(sums)

        def own_information() -> np.ndarray:
            return np.asarray(information_of(self._block.residuals(np.nan_to_num(sums.gram))))

        self._passes += 1
        lifetime = 2 * self.space.size if self.model.approximation.shared else 0
        is_stale = self._information is None or (self.space.size and self._passes > lifetime)
        if self.is_scored and is_stale and np.isfinite(value):
            self._information, self._passes = own_information(), 0
        information = self._information if self.is_scored else None
        return _Evaluation(
            value, gradient[:-1], information, weights, gradient[-1], own_information
        )
