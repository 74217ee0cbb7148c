"""The nonzeros that conjugate gradients need to converge in a fixed number of iterations."""

import bisect
import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments._running.base import Case, Count, Positive, Row
from experiments._tools.methods import Method
from experiments._tools.plots import SIZE, Axis, chart
from experiments._tools.system import Preconditioning, System, preconditioner


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Preconditioning):
    grid = ("sizes", "methods")

    sizes: tuple[Count, ...]
    rhos: tuple[Positive, ...]
    iterations: Count = 50

    def cases(self) -> Iterator[Case]:
        for n in self.sizes:
            system = System(self, n)
            for method in self.methods:
                key = {"n": n, "method": method}
                yield Case(key, functools.partial(self._measure, system, method))

    def _measure(self, system: System, method: Method) -> Row:
        """Bisect `rhos` for the two around the goal, and interpolate between them in logs."""

        @functools.cache
        def trial(rho: float) -> tuple[float, float]:
            factor, _, row = system.patterns.factor(method, rho)
            progress = system.solve(preconditioner(factor))
            return row["nnz_per_column"], progress.iterations if progress.converged else np.inf

        rhos = sorted(rho for rho, allowed in self.pairs(self.rhos) if allowed == method)
        place = bisect.bisect_left(rhos, True, key=lambda rho: trial(rho)[1] <= self.iterations)
        if place in (0, len(rhos)):
            return {"status": f"failed: needs a {'larger' if place else 'smaller'} value in rhos"}
        bracket = rhos[place], rhos[place - 1]
        nonzeros, steps = np.array([trial(rho) for rho in bracket]).T
        needed = np.exp(np.interp(np.log(self.iterations), np.log(steps), np.log(nonzeros)))
        return {
            "nnz_per_column": needed,
            "bracket_rho": bracket,
            "bracket_nnz_per_column": nonzeros,
            "bracket_iterations": steps,
        }

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        needed = Axis("nnz_per_column", f"nonzeros / N, {self.iterations} iterations")
        return {"nonzeros": chart(table, [(SIZE, needed)])}
