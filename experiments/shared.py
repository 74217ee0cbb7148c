"""KL divergence against time: nearest and selected points, shared points, and both."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Literal, get_args

import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Row
from experiments._tools import dense
from experiments._tools.plots import SECONDS, Axis, annotated, lines, panels
from experiments._tools.timing import timed

Problem = Literal["the plane", "trend, season and weather", "ten inputs"]
Method = Literal["nearest", "selected", "shared", "shared and selected"]
Process = tuple[jc.Kernel, np.ndarray, float]  # with the points and the noise

_KL, _LEAST_SHOWN = Axis("kl", "KL divergence, nats"), 1e-3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("problems", "ks")

    problems: tuple[Problem, ...]
    n: Count
    ks: tuple[Count, ...]
    shared_per_k: Count

    def cases(self) -> Iterator[Case]:
        dense.require_memory(self.n, 4, "n")
        for problem in self.problems:
            process = _process(problem, self.n, np.random.default_rng(self.seed))
            root = functools.cache(functools.partial(dense.cholesky, *process))
            for method in get_args(Method):
                for size in self.ks:
                    k = 0 if method == "shared" else size
                    shared = self.shared_per_k * size * method.startswith("shared")
                    key = {"problem": problem, "method": method, "k": k, "shared": shared}
                    yield Case(key, functools.partial(_measure, process, root, method, k, shared))

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        figure, axes = panels(table["problem"].nunique())
        for panel, (problem, rows) in zip(axes, table.groupby("problem", sort=False), strict=True):
            lines(panel, rows.assign(kl=rows["kl"].clip(_LEAST_SHOWN)), SECONDS, _KL)
            panel.set_title(problem)
        return {"shared": annotated(figure, table)}


def _process(problem: Problem, n: int, rng: np.random.Generator) -> Process:
    if problem == "the plane":
        return jc.Matern(1.5, 0.1), rng.random((n, 2)), 0.01
    if problem == "ten inputs":
        return jc.Matern(2.5, 2.0), rng.random((n, 10)), 1e-3
    trend, season = jc.Matern(2.5, 50.0, 1000.0), jc.Periodic(1.0, 1.0, 5.0)
    return trend + season + jc.Matern(1.5, 0.2, 0.2), np.linspace(0, 40, n)[:, None], 0.04


def _measure(process: Process, root: Callable, method: Method, k: int, shared: int) -> Row:
    """The time is that of a pattern and one likelihood."""
    kernel, x, noise = process

    def pattern_and_value() -> tuple[jc.Pattern, Array]:
        if method == "nearest":
            pattern = jc.knn_pattern(x, k)
        else:
            pattern = jc.select_pattern(kernel, x, k, noise, shared=shared)
        return pattern, jc.log_likelihood(kernel, x, np.zeros(len(x)), pattern, noise)

    (pattern, _), seconds, compile_seconds = timed(pattern_and_value)
    factor = jc.factor(kernel, x, pattern, noise)
    trace = np.sum(np.asarray(factor.whiten(root())) ** 2)
    kl = (trace - len(x) + float(factor.logdet()) - dense.logdet(root())) / 2
    return {"kl": kl, "seconds": seconds, "compile_seconds": compile_seconds}
