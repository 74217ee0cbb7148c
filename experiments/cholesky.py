"""The accuracy and cost of sparse factors on a perturbed grid, against N and against rho."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Case, Count, Natural, NonNegative, Positive, Row
from experiments._tools import dense
from experiments._tools.methods import Comparison, Method
from experiments._tools.plots import DENSITY, SECONDS, SIZE, Axis, chart
from experiments._tools.points import perturbed_grid
from experiments._tools.timing import time_columns, timed

_KL = Axis("kl", "KL divergence")
_NORMS = Axis("frobenius", "Frobenius norm of K - inv(L L')"), Axis("operator", "operator norm")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Comparison):
    grid = ("sizes", "rhos", "methods", "aggregated_limit")

    sizes: tuple[Count, ...]
    rhos: tuple[Positive, ...]
    jitter: NonNegative
    dense_limit: Natural
    norms_limit: Natural
    reference_k: Count

    def cases(self) -> Iterator[Case]:
        dense.require_memory(min(max(self.sizes), self.dense_limit), 1, "dense_limit")
        dense.require_memory(min(max(self.sizes), self.norms_limit), 5, "norms_limit")
        for n in self.sizes:
            problem = _Problem(self, perturbed_grid(n, self.jitter / n**0.5, self.seed))
            for rho, method in self.pairs(self.rhos):
                key = {"n": n, "rho": rho, "method": method}
                yield Case(key, functools.partial(problem.measure, rho, method))

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        """Against N at the first rho, and against density at the last N."""
        figures, norms = {}, _NORMS if "frobenius" in table else ()
        if len(self.sizes) > 1 or len(self.rhos) == 1:
            rows = table[table["rho"] == self.rhos[0]]
            figures["size"] = chart(rows, [(SIZE, y) for y in (_KL, SECONDS, *norms)])
        if len(self.rhos) > 1:
            rows = table[table["n"] == self.sizes[-1]]
            errors = (_KL, *norms) if self.sizes[-1] <= self.norms_limit else (_KL,)
            figures["density"] = chart(rows, list(itertools.product((DENSITY, SECONDS), errors)))
        return figures


class _Problem:
    """One set of points, with what its rows share."""

    def __init__(self, settings: Experiment, x: np.ndarray) -> None:
        self._settings, self._x = settings, x
        self._order = functools.cache(lambda: timed(lambda: jc.maximin(x, settings.p)))

    def measure(self, rho: float, method: Method) -> Row:
        factor, stages, row = self._settings.timed_factor(method, self._x, self._order(), rho)
        reference, logdet = self._reference
        row |= {"kl": (factor.logdet() - logdet) / 2, "kl_reference": reference}
        if len(self._x) <= self._settings.norms_limit:
            row |= self._norms(factor)
        return row | time_columns(stages)

    @functools.cached_property
    def _reference(self) -> tuple[str, float]:
        """logdet(K). A far denser factor's is a little too high, by the same for every method."""
        kernel, x, k = self._settings.kernel, self._x, self._settings.reference_k
        if len(x) <= self._settings.dense_limit:
            return "dense", dense.logdet(dense.cholesky(kernel, x))
        pattern = jc.knn_pattern(x, k, order=self._order().value)
        return f"{k} neighbours", float(jc.factor(kernel, x, pattern).logdet())

    def _norms(self, factor: jc.Factor) -> Row:
        error = dense.covariance(self._settings.kernel, self._x[np.asarray(factor.order)])
        error -= dense.inverse(factor.to_scipy().toarray())
        operator = dense.operator_norm(len(error), error.dot, error.dot)
        return {"frobenius": np.linalg.norm(error), "operator": operator}
