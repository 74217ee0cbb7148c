"""What the search sees of a model: a loss for each pattern, as a function of a vector."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.observations import Observations
from jaxchol._src.models.parameters import Space
from jaxchol._src.patterns.pattern import Pattern

Report = Callable[[float], Any]  # told each log-likelihood


class Objective:
    """The negative log-likelihood on one pattern. `evaluate` gives a `value` and a `gradient`."""

    def __init__(
        self, pattern: Pattern, evaluate: Callable, report: Report, share: float = 1.0
    ) -> None:
        """`share` is the part of the columns that it reads."""
        self.share = share
        self.pattern, self.evaluate, self._report = pattern, evaluate, report
        self._seen: dict[bytes, Any] = {}

    def at(self, vector: np.ndarray) -> Any:
        key = vector.tobytes()
        if key not in self._seen:
            self._seen[key] = jax.device_get(self.evaluate(vector))
            self._report(float(self._seen[key].value))
        return self._seen[key]

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.at(vector)
        return -float(found.value), -found.gradient


class Problem(abc.ABC):
    """The data and the free parameters. Patterns are for `sites`, the distinct points."""

    is_swept = False  # whether its columns are taken one by one, so that near ones should follow

    def __init__(
        self, space: Space, data: Observations, mesh: Mesh | None, report: Report | None
    ) -> None:
        self.space, self.mesh, self.report = space, mesh, report or (lambda _: None)
        self.data, self._first = data, first_at_site(data.x)
        self._distinct = np.flatnonzero(self._first == np.arange(len(data.x)))
        self.sites, self.size = data.x[self._distinct], data.y.size

    @abc.abstractmethod
    def prepare(self, k: int) -> None:
        """Start compiling for patterns of k points a column."""

    @abc.abstractmethod
    def field(self, vector: np.ndarray) -> Field:
        """The covariance of the sites, for which to select."""

    @abc.abstractmethod
    def objective(self, pattern: Pattern, runs: int | None = None) -> Objective:
        """With `runs`, it may be an estimate from so many runs of columns."""
