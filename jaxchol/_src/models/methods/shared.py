"""Gaussian data, by shared points and a sparse factor of what they leave."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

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
        laid_out = Columns.of(pattern, len(self._arguments[1].sites))
        if self.is_scored and self.space.size:
            mix = self._block.residuals(np.eye(sum(self._block.origin.shape)))
            arguments = *self._arguments, laid_out, self.space.origin, mix
            shared_information.prepare(*arguments, **self._settings)
        evaluate = functools.partial(self._at_columns, laid_out)
        return Objective(evaluate, functools.partial(self._rescaled, evaluate), pattern)

    def information_at(self, optimum: Optimum) -> np.ndarray | None:
        evaluation = optimum.evaluation
        assert isinstance(evaluation, _Evaluation)
        return (
            evaluation.own_information()
            if self.is_scored and self.space.size
            else evaluation.information
        )

    def _at_columns(self, columns: Columns, point: np.ndarray) -> GaussianEvaluation:
        arguments = *self._arguments, columns, point
        settings = self._settings | {"p": len(self._block.basis), "reml": self.model.reml}
        gradient, sums = jax.device_get(shared_pass(*arguments, **settings))
        value, _, weights = self._profiled(sums)

        def own_information() -> np.ndarray:
            mix = self._block.residuals(np.nan_to_num(sums.gram))
            return np.asarray(shared_information(*arguments, mix, **self._settings))

        self._passes += 1
        is_stale = self._information is None or self._passes > 2 * self.space.size > 0
        if self.is_scored and is_stale and np.isfinite(value):
            self._information, self._passes = own_information(), 0
        information = self._information if self.is_scored else None
        return _Evaluation(
            value, gradient[:-1], information, weights, gradient[-1], own_information
        )
