"""Sparse factors as preconditioners for conjugate gradients, against their density."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments._running.base import Case, Count, Positive, Row
from experiments._running.results import numbers_in
from experiments._tools.methods import Method
from experiments._tools.norms import operator_norm
from experiments._tools.plots import DENSITY, Axis, annotated, lines, panels
from experiments._tools.system import Preconditioning, System, preconditioner
from experiments._tools.timing import time_columns, timed_once

_AGAINST_DENSITY = (
    Axis("iterations", "iterations"),
    Axis("seconds", "seconds to factor and solve"),
    Axis("operator", "operator norm of I - K L L'"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Preconditioning):
    grid = ("rhos", "methods", "aggregated_limit", "limits", "drawn_rho")

    size: Count
    rhos: tuple[Positive, ...]
    drawn_rho: Positive = 4.0

    def cases(self) -> Iterator[Case]:
        system = System(self, self.size)
        for rho, method in self.pairs(self.rhos):
            key = {"n": self.size, "rho": rho, "method": method}
            yield Case(key, functools.partial(self._measure, system, rho, method))

    def _measure(self, system: System, rho: float, method: Method) -> Row:
        factor, stages, row = system.patterns.factor(method, rho)
        product, inverse = system.product, preconditioner(factor)
        product(np.ones(system.n))  # so that no solve includes its compilation
        stages["solve"] = timed_once(lambda: system.solve(inverse))
        progress = stages["solve"].value
        row |= {
            "iterations": progress.iterations,
            "error": progress.errors[-1],
            "operator": operator_norm(
                system.n, lambda v: v - product(inverse(v)), lambda v: v - inverse(product(v))
            ),
            **time_columns(stages),
            "errors": progress.errors,
            "residuals": progress.residuals,
        }
        return row if progress.converged else row | {"status": "failed: did not converge"}

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        figure, (first, *others) = panels(4)
        rho = min(table["rho"], key=lambda rho: abs(rho - self.drawn_rho))
        rows = table[table["rho"] == rho].reindex(columns=["method", "errors"])
        # A method with no row at this rho keeps its colour, and its place in the legend.
        rows = table[["method"]].drop_duplicates().merge(rows, how="left")
        steps = rows.assign(errors=rows["errors"].map(numbers_in)).explode("errors")
        steps = steps.assign(iteration=steps.groupby("method").cumcount(), status="ok")
        error = Axis("errors", f"relative error at rho = {rho:g}")
        lines(first, steps, Axis("iteration", "iteration", "linear"), error)
        for panel, y in zip(others, _AGAINST_DENSITY, strict=True):
            lines(panel, table, DENSITY, y)
        return {"cg": annotated(figure, table)}
