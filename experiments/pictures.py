"""Pictures of the screening effect, and of the points picked around one target."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, NonNegative, Positive, Row
from experiments._running.results import numbers_in
from experiments._tools.data import read_locations
from experiments._tools.plots import panels
from experiments._tools.points import perturbed_grid

Geometry = Literal["grid", "disc", "maximin", "sarcos"]

_SCREEN = np.array([[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]])
_MAXIMIN_POOL, _MAXIMIN_JITTER = 4, 1e-5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("geometries", "jitters", "nus")

    geometries: tuple[Geometry, ...]
    jitters: tuple[NonNegative, ...]
    side: Count
    k: Count
    nus: tuple[Positive, ...]
    lengthscale: Positive
    sarcos_file: str = "sarcos_inv_test.mat"

    def cases(self) -> Iterator[Case]:
        for name, points in self._scenes.items():
            for nu in (None, *self.nus):
                key = {"geometry": name, "method": "k-NN" if nu is None else f"nu = {nu:g}"}
                yield Case(key, functools.partial(self._measure, points, nu))

    @functools.cached_property
    def _scenes(self) -> dict[str, np.ndarray]:
        """Points in the plane by name. The last is the target: the one nearest their middle."""
        scenes: dict[str, np.ndarray] = {}
        n = self.side**2
        for geometry in self.geometries:
            if geometry == "sarcos":
                points = read_locations(self.data / self.sarcos_file)[:n, :2]
                scenes[geometry] = np.unique(points, axis=0)
            elif geometry == "maximin":
                pool = self._grid(_MAXIMIN_POOL * n, _MAXIMIN_JITTER)
                scenes[geometry] = pool[np.asarray(jc.maximin(pool).order)[-n:]]
            else:
                inside = np.linalg.norm(self._grid(n, 0), axis=1) <= (
                    1 if geometry == "disc" else 2
                )
                for jitter in self.jitters:
                    scenes[f"{geometry} {jitter:g}"] = self._grid(n, jitter)[inside]
        return {name: _farthest_first(x, np.median(x, axis=0)) for name, x in scenes.items()}

    def _grid(self, n: int, jitter: float) -> np.ndarray:
        return 2 * perturbed_grid(n, jitter / 2, self.seed) - 1

    def _measure(self, points: np.ndarray, nu: float | None) -> Row:
        distances = np.linalg.norm(points[:-1] - points[-1], axis=1)
        if nu is None:
            picks = distances.argsort()[: self.k]
        else:
            kernel = jc.Matern(nu=nu, lengthscale=self.lengthscale)
            picks = np.asarray(jc.select(kernel, points[:-1], points[-1], self.k).indices)
            picks = picks[picks >= 0]
        return {"picked": len(picks), "farthest": distances[picks].max(), "picks": picks}

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        figures = {"screening": self._screening()}
        for name, points in self._scenes.items():
            rows = table[table["geometry"] == name]
            figures[name.replace(" ", "_")] = _selections(points, rows)
        return figures

    def _screening(self) -> Figure:
        """Correlation with the origin, before and after conditioning on four points around it."""
        kernel, side = jc.Matern(nu=self.nus[0], lengthscale=self.lengthscale), 40
        x = np.concatenate([np.zeros((1, 2)), self._grid(side**2, 0)])
        prior, cross = np.asarray(kernel(x)), np.asarray(kernel(_SCREEN, x))
        conditional = prior - cross.T @ np.linalg.solve(kernel(_SCREEN), cross)
        figure, axes = panels(2)
        titles = "unconditional", "given the four points"
        for panel, covariance, title in zip(axes, (prior, conditional), titles, strict=True):
            correlation = covariance[0] / np.sqrt(covariance[0, 0] * np.diag(covariance))
            grids = (values[1:].reshape(side, side) for values in (*x.T, correlation))
            shades = panel.contourf(*grids, np.arange(-1, 11) / 10, extend="min")
            panel.set(title=title, aspect="equal")
        axes[1].scatter(*_SCREEN.T, color="#e69f00")
        figure.colorbar(shades, ax=axes, label=f"correlation with (0, 0), nu = {self.nus[0]:g}")
        return figure


def _farthest_first(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return points[np.argsort(-np.linalg.norm(points - centre, axis=1), kind="stable")]


def _selections(points: np.ndarray, rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(2.4 * len(rows), 2.9), layout="constrained")
    for panel, row in zip(figure.subplots(1, len(rows)), rows.itertuples(), strict=True):
        picks = numbers_in(row.picks).astype(int)
        panel.scatter(*points.T, s=2, color="0.75", linewidths=0)
        panel.scatter(*points[picks].T, s=7, color="#009e73", linewidths=0)
        panel.scatter(*points[-1], s=14, color="#e69f00", linewidths=0)
        outcome = f"{len(picks)} points" if row.status == "ok" else "broke down"
        panel.set(title=f"{row.method}: {outcome}", aspect="equal")
        panel.set_axis_off()
    return figure
