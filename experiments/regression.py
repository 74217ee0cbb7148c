"""Regression on real geometry, with values drawn from the Gaussian process itself."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure
from scipy import linalg, special

import jaxchol as jc
from experiments._running.base import Case, Count, Fraction, Positive, Row, Stop
from experiments._tools import dense
from experiments._tools.data import read_locations
from experiments._tools.methods import Comparison, Method, Patterns, density
from experiments._tools.plots import DENSITY, SECONDS, Axis, chart, panels
from experiments._tools.timing import time_columns, timed

_HALF_WIDTH = special.ndtri(0.95)  # of a 90% interval, in standard deviations
_SCORES = (
    Axis("excess_rmse", "RMSE - exact RMSE"),
    Axis("coverage", "coverage of 90% intervals", "linear"),
    Axis("excess_logdet", "posterior logdet - exact"),
)


class _Draws(NamedTuple):
    y: np.ndarray  # (N, realisations)
    truth: np.ndarray  # (M, realisations)
    mean: np.ndarray  # (M, realisations), of the exact posterior
    exact: Row  # the scores of the exact posterior


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Comparison):
    grid = ("rhos", "methods", "aggregated_limit", "limits")

    file: str
    size: Count
    units: tuple[Positive, ...]
    rhos: tuple[Positive, ...]
    test_fraction: Fraction = 0.1
    realisations: Count = 1000

    def cases(self) -> Iterator[Case]:
        dense.require_memory(sum(map(len, self._split)), 1, "size")
        for rho, method in self.pairs(self.rhos):
            key = {"rho": rho, "method": method}
            yield Case(key, functools.partial(self._measure, rho, method))

    @functools.cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """The training points and the targets."""
        if len(self.units) != 3:
            raise Stop(f"units must have 3 entries, one a feature, but has {len(self.units)}.")
        points = read_locations(self.data / self.file)[: self.size] / self.units
        m = round(self.test_fraction * len(points))
        if not 0 < m < len(points):
            raise Stop(f"{len(points)} points of {self.file} are too few for this test_fraction.")
        points = np.random.default_rng(self.seed).permutation(points)
        return points[m:], points[:m]

    @functools.cached_property
    def _draws(self) -> _Draws:
        """With the targets last, the joint Cholesky factor holds the exact posterior too."""
        n, root = len(self._split[0]), dense.cholesky(self.kernel, np.concatenate(self._split))
        white = np.random.default_rng([self.seed, 1]).normal(size=(len(root), self.realisations))
        values, posterior = linalg.blas.dtrmm(1, root, white, lower=True), root[n:, n:]
        errors = posterior @ white[n:]
        exact = _scores(errors, (posterior**2).sum(axis=1), dense.logdet(posterior))
        return _Draws(np.ascontiguousarray(values[:n]), values[n:], values[n:] - errors, exact)

    @functools.cached_property
    def _patterns(self) -> Patterns:
        x, targets = self._split
        joint = np.concatenate([targets, x])
        return Patterns(self, joint, lambda: jc.joint_order(x, targets, self.p))

    def _measure(self, rho: float, method: Method) -> Row:
        (x, targets), (y, truth, exact_mean, exact) = self._split, self._draws
        pattern, stages = self._patterns.pattern(method, rho)

        def condition() -> tuple[Array, Array, Array]:
            posterior = jc.posterior(self.kernel, x, y, targets, pattern=pattern)
            return posterior.mean, posterior.variance(), posterior.logdet()

        posterior = timed(condition)
        mean, variance, logdet = map(np.asarray, posterior.value)
        scores = _scores(truth - mean, variance, float(logdet))
        return (
            {"n": len(x), "targets": len(targets)}
            | density(pattern)
            | scores
            | {f"excess_{name}": scores[name] - exact[name] for name in scores}
            | {"excess_rmse": _excess_rmse(truth - exact_mean, exact_mean - mean)}
            | time_columns(stages | {"posterior": posterior})
        )

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        geometry, (panel,) = panels(1)
        for points, label in zip(self._split, ("training", "targets"), strict=True):
            panel.scatter(points[:, 0], points[:, 1], s=2, linewidths=0, label=label)
        panel.set(xlabel="first feature", ylabel="second feature", title=self.file)
        geometry.legend(loc="outside right upper", frameon=False, markerscale=4)
        scores = chart(table, list(itertools.product((DENSITY, SECONDS), _SCORES)))
        return {"regression": scores, "geometry": geometry}


def _excess_rmse(exact_errors: np.ndarray, gaps: np.ndarray) -> float:
    """The two are independent. Their products average zero, and would drown a small excess."""
    least, added = (exact_errors**2).mean(axis=0), (gaps**2).mean(axis=0)
    return (added / (np.sqrt(least + added) + np.sqrt(least))).mean()


def _scores(errors: np.ndarray, variance: np.ndarray, logdet: float) -> Row:
    covered = np.abs(errors) <= _HALF_WIDTH * np.sqrt(variance)[:, None]
    rmse = np.sqrt((errors**2).mean(axis=0)).mean()
    return {"rmse": rmse, "coverage": covered.mean(), "logdet": logdet}
