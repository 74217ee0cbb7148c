"""The distance from exact kriging in a gap, against time, for each way of predicting."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Fraction, Natural, Positive, Row
from experiments._tools.plots import SECONDS, Axis, chart
from experiments._tools.timing import time_columns, timed

_KERNEL = jc.Matern(1.5, 0.03, 2.6) + jc.Matern(0.5, np.array([1.0, 4.0]), 6.6)
_TARGETS, _CHECKED_ROWS = 1000, 256


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    """Points lie around a hole in the unit square, and the targets in it.

    The reference solves K a = y with the library's products and factor. Its residual on exact rows
    shows how far it can be trusted.
    """

    grid = ("ks", "shared", "steps")

    size: Count
    noise: Positive
    ks: tuple[Count, ...]
    shared: tuple[Natural, ...]
    steps: tuple[Count, ...]
    tolerance: Fraction = 1e-5  # of the reference's products

    def cases(self) -> Iterator[Case]:
        ways = [("more neighbours", "k", k) for k in self.ks]
        ways += [("shared points", "shared", count) for count in self.shared if count]
        ways += [("refinement", "refine", count) for count in self.steps]
        for method, name, value in ways:
            measure = functools.partial(self._measure, {name: value})
            yield Case({"method": method, "setting": value}, measure)

    @functools.cached_property
    def _problem(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, jc.Factor]:
        rng = np.random.default_rng(self.seed)
        x = rng.random((2 * self.size, 2))
        x = x[np.hypot(*(x - 0.5).T) > 0.25][: self.size]
        factor = jc.factor(_KERNEL, x, jc.select_pattern(_KERNEL, x, 20, self.noise), self.noise)
        y = np.asarray(factor.unwhiten(rng.normal(size=len(x))))
        return x, y, 0.5 + 0.35 * (rng.random((_TARGETS, 2)) - 0.5), factor

    @functools.cached_property
    def _reference(self) -> tuple[np.ndarray, float]:
        """The mean at the targets; and the root mean square residual, in noise's deviations."""
        x, y, targets, factor = self._problem

        def times(v: Array) -> Array:
            return jc.kernel_matvec(_KERNEL, x, v, self.noise, tolerance=self.tolerance)

        duals = np.asarray(
            jc.conjugate_gradient(times, y, factor.solve, rtol=self.tolerance / 10).x
        )
        rows = np.random.default_rng(self.seed).integers(len(x), size=_CHECKED_ROWS)
        exact = [np.asarray(_KERNEL(point[None], x))[0] @ duals for point in (*x[rows], *targets)]
        residuals = y[rows] - exact[: len(rows)] - self.noise * duals[rows]
        return np.array(exact[len(rows) :]), float(np.sqrt(np.mean(residuals**2) / self.noise))

    def _measure(self, options: Row) -> Row:
        (x, y, targets, _), (exact, residual) = self._problem, self._reference
        found = timed(lambda: jc.predict(_KERNEL, x, y, targets, noise=self.noise, **options))
        errors = (found.value.mean - exact) / found.value.variance**0.5
        row = {"error": np.sqrt(np.mean(errors**2)), "worst": np.abs(errors).max()}
        return row | {"reference_residual": residual, **time_columns({"predict": found})}

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        error = Axis("error", "from exact kriging, in standard deviations")
        return {"refinement": chart(table, [(SECONDS, error)])}
