"""The accuracy and cost of sparse factors on a perturbed grid, against N and against rho."""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

import jaxchol as jc
from experiments._running.base import Case, Count, Natural, NonNegative, Positive, Row
from experiments._tools import dense
from experiments._tools.logdet import blockwise_logdet
from experiments._tools.methods import Comparison, Method, Patterns
from experiments._tools.norms import Norms, Product, symmetric_norms
from experiments._tools.plots import DENSITY, SECONDS, SIZE, Axis, chart
from experiments._tools.points import perturbed_grid
from experiments._tools.timing import time_columns

_TOLERANCE = 1e-9  # of a product with K, which must be closer than the best factor
_KL = Axis("kl", "KL divergence")
_NORMS = Axis("frobenius", "Frobenius norm of K - inv(L L')"), Axis("operator", "operator norm")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Comparison):
    grid = ("sizes", "rhos", "methods", "aggregated_limit", "limits")

    sizes: tuple[Count, ...]
    rhos: tuple[Positive, ...]
    jitter: NonNegative
    dense_limit: Natural
    reference_k: Count
    norms_limit: Natural = sys.maxsize

    def cases(self) -> Iterator[Case]:
        dense.require_memory(min(max(self.sizes), self.dense_limit), 1, "dense_limit")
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
        self._patterns = Patterns(settings, x)

    def measure(self, rho: float, method: Method) -> Row:
        factor, stages, row = self._patterns.factor(method, rho)
        reference, logdet = self._reference
        row |= {"kl": (factor.logdet() - logdet) / 2, "kl_reference": reference}
        if len(self._x) <= self._settings.norms_limit:
            row |= error_norms(self._product, factor, self._settings.seed)._asdict()
        return row | time_columns(stages)

    @functools.cached_property
    def _reference(self) -> tuple[str, float]:
        """logdet(K). The blockwise one is a little too high, by the same for every method."""
        kernel, x, k = self._settings.kernel, self._x, self._settings.reference_k
        if len(x) <= self._settings.dense_limit:
            return "dense", dense.logdet(dense.cholesky(kernel, x))
        order = np.asarray(self._patterns.order.value.order)
        return f"blocks of {k}", blockwise_logdet(kernel, x, order, k)

    def _product(self, v: np.ndarray) -> np.ndarray:
        return np.array(jc.kernel_matvec(self._settings.kernel, self._x, v, tolerance=_TOLERANCE))


def error_norms(product: Product, factor: jc.Factor, seed: int) -> Norms:
    """Of K - inv(L L'), given the product with K."""
    order, root = np.asarray(factor.order), factor.to_scipy()
    scales = 1 / root.diagonal()
    unit = (root @ sparse.diags_array(scales)).sorted_indices()
    solve = functools.partial(spsolve_triangular, unit_diagonal=True)

    def error(vectors: np.ndarray) -> np.ndarray:
        halfway = solve(unit, vectors[order]) * scales[:, None] ** 2
        image = product(vectors)
        image[order] -= solve(unit.T, halfway, lower=False)
        return image

    return symmetric_norms(len(order), error, seed)
