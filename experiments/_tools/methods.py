"""The patterns that the paper compares, with global allocation and pruning, at matched nonzeros."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

import jaxchol as jc
from experiments._running.base import AtLeastOne, Base, Count, Positive, Row
from experiments._tools.timing import Timed, timed

Method = Literal[
    "ball",
    "ball aggregated",
    "k-NN",
    "select",
    "select aggregated",
    "select global",
    "select pruned",
]
_OPTIONS: dict[Method, dict[str, Any]] = {
    "select global": {"allocate": "global"},
    "select pruned": {"prune": True},
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison(Base):
    """An experiment that compares patterns for a Matérn kernel.

    Attributes:
        p: The p of the maximin ordering.
        widening: Selection's candidates lie within `widening * rho` lengths; the paper's rho_s.
        aggregate: The paper's lambda, which forms supernodes.
        aggregated_limit: The greatest rho at which to run the aggregated methods.
        limits: The greatest rho for any method named here.
    """

    methods: tuple[Method, ...]
    nu: Positive
    lengthscale: Positive
    p: Count
    widening: AtLeastOne = 2.0
    aggregate: AtLeastOne = 1.5
    aggregated_limit: Positive = 100.0
    limits: dict[Method, Positive] = dataclasses.field(default_factory=dict)

    def pairs(self, rhos: Sequence[float]) -> list[tuple[float, Method]]:
        return [
            (rho, method)
            for rho, method in itertools.product(rhos, self.methods)
            if rho <= self.limits.get(method, math.inf)
            and (rho <= self.aggregated_limit or "aggregated" not in method)
        ]

    @functools.cached_property
    def kernel(self) -> jc.Matern:
        return jc.Matern(nu=self.nu, lengthscale=self.lengthscale)


class Patterns:
    """Every method's pattern for one set of points, with the times of its stages.

    A stage that methods share is run and timed once, and counts in the time of each. Working out
    the ball's budget counts only for the ball.
    """

    def __init__(
        self, settings: Comparison, x: np.ndarray, order: Callable[[], jc.Ordering] | None = None
    ) -> None:
        self._settings, self._x = settings, x
        self._find_order = order or (lambda: jc.maximin(x, settings.p))
        self._ball = functools.lru_cache(3)(self._timed_ball)  # as many as one rho needs

    @functools.cached_property
    def order(self) -> Timed[jc.Ordering]:
        return timed(self._find_order)

    def pattern(self, method: Method, rho: float) -> tuple[jc.Pattern, dict[str, Timed]]:
        settings, x = self._settings, self._x
        stages: dict[str, Timed] = {"order": self.order}
        ball = self._ball(rho, settings.aggregate if "aggregated" in method else None)
        if method.startswith("ball"):
            stages["pattern"] = ball
        elif method == "k-NN":
            k = math.ceil(ball.value.nnz / len(x)) - 1  # up, so the baseline is not the sparser
            stages["pattern"] = timed(lambda: jc.knn_pattern(x, k, order=self.order.value))
        else:
            wide = stages["candidates"] = self._ball(settings.widening * rho, None)
            options: dict[str, Any] = {"nnz": ball.value.nnz} | _OPTIONS.get(method, {})
            if method == "select aggregated":
                stages["supernodes"], options = ball, {"like": ball.value}
            stages["pattern"] = timed(lambda: jc.thin(settings.kernel, x, wide.value, **options))
        return stages["pattern"].value, stages

    def factor(self, method: Method, rho: float) -> tuple[jc.Factor, dict[str, Timed], Row]:
        """The factor, the times of its stages, and the columns that describe its density."""
        pattern, stages = self.pattern(method, rho)
        stages["factor"] = timed(lambda: jc.factor(self._settings.kernel, self._x, pattern))
        return stages["factor"].value, stages, density(pattern)

    def _timed_ball(self, rho: float, aggregate: float | None) -> Timed[jc.Pattern]:
        p, order = self._settings.p, self.order.value
        return timed(lambda: jc.ball_pattern(self._x, rho, p, aggregate, order=order))


def density(pattern: jc.Pattern) -> Row:
    n, nnz = len(pattern.order), pattern.nnz
    return {"nnz": nnz, "nnz_per_column": nnz / n, "density": nnz / n**2}
