"""Gaussian data, by shared points and a sparse factor of what they leave."""

import functools

import jax
import numpy as np

from jaxchol._src.inference.passes.shared_stages import Columns, shared_information, shared_pass
from jaxchol._src.models.methods.gaussian import GaussianEvaluation, GaussianMethod
from jaxchol._src.models.methods.interface import Objective, Optimum, Options
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern


class SharedMethod(GaussianMethod):
    """The information costs a pass for each parameter, so it is kept for as many passes."""

    def __init__(self, model: Specification, options: Options) -> None:
        super().__init__(model, options)
        self._settings = {"adds_floor": self._adds_floor, "mesh": options.mesh}
        self._information, self._age = np.zeros((0, 0)), self.space.size
        self._evaluated: dict[bytes, tuple[Columns, np.ndarray]] = {}

    def prepare(self) -> None:
        """The number of shared points is not known yet."""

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
        if not (self.is_scored and self.space.size):
            return optimum.evaluation.information
        columns, mix = self._evaluated[optimum.point.tobytes()]
        arguments = *self._arguments, columns, optimum.point, mix
        return np.asarray(shared_information(*arguments, **self._settings))

    def _at_columns(self, columns: Columns, point: np.ndarray) -> GaussianEvaluation:
        settings = self._settings | {"p": len(self._block.basis), "reml": self.model.reml}
        gradient, sums = jax.device_get(shared_pass(*self._arguments, columns, point, **settings))
        value, _, weights = self._profiled(sums)
        mix = self._block.residuals(np.nan_to_num(sums.gram))
        self._evaluated[point.tobytes()], self._age = (
            (columns, mix),
            self._age + 1,
        )
        if self.is_scored and self._age > self.space.size > 0 and np.isfinite(value):
            arguments = *self._arguments, columns, point, mix
            self._information = np.asarray(shared_information(*arguments, **self._settings))
            self._age = 0
        information = self._information if self.is_scored else None
        return GaussianEvaluation(value, gradient[:-1], information, weights, gradient[-1])
