"""Sparse factors as preconditioners for conjugate gradients, against their density."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Case, Count, Positive, Row
from experiments._running.results import numbers_in
from experiments._tools import dense
from experiments._tools.methods import Method
from experiments._tools.plots import DENSITY, Axis, annotated, lines, panels
from experiments._tools.system import Preconditioning, System
from experiments._tools.timing import time_columns

_AGAINST_DENSITY = (
    Axis("iterations", "iterations"),
    Axis("seconds", "seconds to factor and solve"),
    Axis("operator", "operator norm of I - K L L'"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Preconditioning):
    grid = ("rhos", "methods", "aggregated_limit")

    size: Count
    rhos: tuple[Positive, ...]

    def cases(self) -> Iterator[Case]:
        dense.require_memory(self.size, 2, "size")
        system = System(self, self.size)
        for rho, method in self.pairs(self.rhos):
            key = {"n": self.size, "rho": rho, "method": method}
            yield Case(key, functools.partial(self._measure, system, rho, method))

    def _measure(self, system: System, rho: float, method: Method) -> Row:
        factor, stages, row = self.timed_factor(method, system.x, system.order, rho)
        stages["solve"] = system.solve(factor)
        found, iterations, residuals, converged = map(np.asarray, stages["solve"].value)
        row |= {
            "iterations": iterations,
            "error": np.linalg.norm(found - system.solution) / np.linalg.norm(system.solution),
            "operator": _distance_from_identity(np.asarray(system.matrix), factor),
            **time_columns(stages),
            "residuals": residuals[: iterations + 1],
        }
        return row if converged else row | {"status": "failed: did not converge"}

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        figure, (first, *others) = panels(4)
        rho = max(self.rhos[::-1], key=lambda rho: (table["rho"] == rho).sum())
        last = table[table["rho"] == rho].reindex(columns=["method", "residuals"])
        steps = last.assign(residuals=last["residuals"].map(numbers_in)).explode("residuals")
        steps = steps.assign(iteration=steps.groupby("method").cumcount(), status="ok")
        residual = Axis("residuals", f"relative residual at rho = {rho:g}")
        lines(first, steps, Axis("iteration", "iteration", "linear"), residual)
        for panel, y in zip(others, _AGAINST_DENSITY, strict=True):
            lines(panel, table, DENSITY, y)
        return {"cg": annotated(figure, table)}


def _distance_from_identity(matrix: np.ndarray, factor: jc.Factor) -> float:
    root = factor.to_scipy().tocsr()[np.argsort(factor.order)]
    return dense.operator_norm(
        len(matrix),
        lambda v: v - matrix @ (root @ (root.T @ v)),
        lambda v: v - root @ (root.T @ (matrix @ v)),
    )
