"""The KL divergence of factors for several outputs and for slopes, at equal nonzeros."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Literal, get_args

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Fraction, Positive, Row
from experiments._tools import dense
from experiments._tools.plots import Axis, annotated, lines, panels
from experiments._tools.points import uniform

Form = Literal["shared sites", "own sites", "two terms", "slopes"]
Method = Literal["selected", "nearest", "nearest, same order"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("kernels", "ks")

    kernels: tuple[Form, ...]
    ks: tuple[Count, ...]
    sites: Count
    lengthscale: Positive
    correlation: Fraction
    noise: Positive

    def cases(self) -> Iterator[Case]:
        dense.require_memory(3 * self.sites, 2, "sites")
        problem = functools.cache(self._problem)
        for form, k, method in itertools.product(self.kernels, self.ks, get_args(Method)):
            key = {"kernel": form, "k": k, "method": method}
            yield Case(key, functools.partial(self._measure, problem, form, k, method))

    def _problem(self, form: Form) -> tuple[jc.Kernel, np.ndarray, float]:
        """The kernel, three rows a site, and the exact log-determinant."""
        x, length = jc.long_form(uniform(self.sites, 2, self.seed), 3).x, self.lengthscale
        correlation = self.correlation + (1 - self.correlation) * np.eye(3)
        kernel: jc.Kernel = jc.Coregional(jc.Matern(1.5, length), 3, correlation=correlation)
        if form == "own sites":
            x[:, :2] = uniform(len(x), 2, self.seed)
        elif form == "two terms":
            kernel += jc.Coregional(jc.Matern(0.5, length / 3, 0.2), 3)
        elif form == "slopes":
            kernel = jc.Derivatives(jc.Matern(2.5, length))
        return kernel, x, dense.logdet(dense.cholesky(kernel, x, self.noise))

    def _measure(self, problem: Callable, form: Form, k: int, method: Method) -> Row:
        kernel, x, exact = problem(form)
        pattern = jc.select_pattern(kernel, x, k, self.noise)
        if method != "selected":
            order = None if method == "nearest" else pattern.order
            pattern = jc.knn_pattern(x[:, :2], k, order=order)
        logdet = float(jc.factor(kernel, x, pattern, self.noise).logdet())
        return {"nnz": pattern.nnz, "kl": (logdet - exact) / 2}

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        figure, axes = panels(table["kernel"].nunique())
        for panel, (form, rows) in zip(axes, table.groupby("kernel", sort=False), strict=True):
            lines(panel, rows, Axis("k", "k"), Axis("kl", "KL divergence"))
            panel.set_title(form)
        return {"outputs": annotated(figure, table)}
