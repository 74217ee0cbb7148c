"""Recover the nonzeros of a sparse factor L from the precision matrix Q = L L'."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, NonNegative, Positive, Row
from experiments._tools.plots import SIZE, Axis, annotated, lines, panels

Rule = Literal["random", "k-NN", "correlation", "conditional", "conditional pruned"]

_AXES = {
    "n": SIZE,
    "s": Axis("s", "nonzeros a column, s"),
    "noise": Axis("noise", "variance of the noise in Q", "linear"),
}
_OVERLAP = Axis("iou", "intersection over union", "linear")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("sizes", "nonzeros", "noises", "methods")

    sizes: tuple[Count, ...]
    nonzeros: tuple[Count, ...]
    noises: tuple[NonNegative, ...]
    methods: tuple[Rule, ...]
    diagonal: Positive = 10.0

    def cases(self) -> Iterator[Case]:
        for values in itertools.product(self.sizes, self.nonzeros, self.noises, self.methods):
            key = dict(zip(("n", "s", "noise", "method"), values, strict=True))
            yield Case(key, functools.partial(self._measure, *values))

    def _measure(self, n: int, s: int, noise: float, rule: Rule) -> Row:
        rng = np.random.default_rng([self.seed, n, s])
        true = _largest_below_diagonal(rng.random((n, n)), s)
        factor = true * rng.normal(size=(n, n)) + self.diagonal * np.eye(n)
        errors = np.tril(rng.normal(size=(n, n))) * noise**0.5
        precision = factor @ factor.T + errors + np.tril(errors, -1).T
        least = np.linalg.eigvalsh(precision)[0]
        if least <= 0 and rule.startswith("conditional"):
            return {"least_eigenvalue": least, "status": "failed: Q is not positive definite"}
        found = _recovered(precision, s, rule, rng)
        return {"iou": (found & true).sum() / (found | true).sum(), "least_eigenvalue": least}

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        """Against the setting with the most values, in a panel for each value of the others."""
        against = max(_AXES, key=lambda column: table[column].nunique())
        others = [column for column in _AXES if column != against]
        groups = table.groupby(others)
        figure, axes = panels(len(groups))
        for panel, (values, rows) in zip(axes, groups, strict=True):
            lines(panel, rows, _AXES[against], _OVERLAP)
            title = ", ".join(f"{a} = {b:g}" for a, b in zip(others, values, strict=True))
            panel.set(ylim=(-0.03, 1.03), title=title)
        return {"recovery": annotated(figure, table)}


def _recovered(precision: np.ndarray, s: int, rule: Rule, rng: np.random.Generator) -> np.ndarray:
    """Marks below the diagonal. As in the paper, only conditional selection is given inv(Q)."""
    if rule == "random":
        return _largest_below_diagonal(rng.random(precision.shape), s)
    if rule == "k-NN":
        return _largest_below_diagonal(precision, s)
    if rule == "correlation":
        factor = jc.factor_matrix(precision, s, rule="correlation")
    else:
        covariance = np.linalg.inv(precision)
        factor = jc.factor_matrix((covariance + covariance.T) / 2, s, prune=rule != "conditional")
    return np.tril(factor.to_scipy().toarray() != 0, -1)


def _largest_below_diagonal(scores: np.ndarray, s: int) -> np.ndarray:
    below = np.tri(len(scores), k=-1, dtype=bool)
    ranks = np.where(below, -scores, np.inf).argsort(axis=0).argsort(axis=0)
    return below & (ranks < s)
