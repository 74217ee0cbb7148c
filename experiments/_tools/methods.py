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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison(Base):
    """An experiment that compares patterns for a Matérn kernel.

    Attributes:
        p: The p of the maximin ordering.
        widening: Selection's candidates lie within `widening * rho` lengths; the paper's rho_s.
        aggregate: The paper's lambda, which forms supernodes.
        aggregated_limit: The greatest rho at which to run the aggregated methods.
    """

    methods: tuple[Method, ...]
    nu: Positive
    lengthscale: Positive
    p: Count
    widening: AtLeastOne = 2.0
    aggregate: AtLeastOne = 1.5
    aggregated_limit: Positive = 100.0

    def pairs(self, rhos: Sequence[float]) -> list[tuple[float, Method]]:
        return [
            (rho, method)
            for rho, method in itertools.product(rhos, self.methods)
            if rho <= self.aggregated_limit or "aggregated" not in method
        ]

    @functools.cached_property
    def kernel(self) -> jc.Matern:
        return jc.Matern(nu=self.nu, lengthscale=self.lengthscale)

    def builder(
        self, method: Method, x: np.ndarray, order: jc.Ordering, rho: float
    ) -> Callable[[], jc.Pattern]:
        """A function that builds the pattern, with the ball's budget already worked out."""
        ball = functools.partial(jc.ball_pattern, x, p=self.p, order=order)
        budget = ball(rho).nnz

        def select(**options: Any) -> jc.Pattern:
            return jc.thin(self.kernel, x, ball(self.widening * rho), **options)

        builders: dict[Method, Callable[[], jc.Pattern]] = {
            "ball": lambda: ball(rho),
            "ball aggregated": lambda: ball(rho, aggregate=self.aggregate),
            # Rounded up, so that the baseline is not the sparser one.
            "k-NN": lambda: jc.knn_pattern(x, math.ceil(budget / len(x)) - 1, order=order),
            "select": lambda: select(nnz=budget),
            "select aggregated": lambda: select(like=ball(rho, aggregate=self.aggregate)),
            "select global": lambda: select(nnz=budget, allocate="global"),
            "select pruned": lambda: select(nnz=budget, prune=True),
        }
        return builders[method]

    def timed_factor(
        self, method: Method, x: np.ndarray, order: Timed[jc.Ordering], rho: float
    ) -> tuple[jc.Factor, dict[str, Timed], Row]:
        """The factor, the times of its stages, and the columns that describe its density."""
        pattern = timed(self.builder(method, x, order.value, rho))
        factor = timed(lambda: jc.factor(self.kernel, x, pattern.value))
        stages: dict[str, Timed] = {"order": order, "pattern": pattern, "factor": factor}
        return factor.value, stages, density(pattern.value)


def density(pattern: jc.Pattern) -> Row:
    n, nnz = len(pattern.order), pattern.nnz
    return {"nnz": nnz, "nnz_per_column": nnz / n, "density": nnz / n**2}
