"""Held-out scores, divergence and time of each pattern, on a table and a kernel of your own."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Fraction, Natural, Row, Stop
from experiments._running.modules import named_object
from experiments._tools.data import read_csv
from experiments._tools.plots import Axis, annotated, lines, panels
from experiments._tools.timing import time_columns, timed

Method = Literal["k-NN", "select", "select shared"]
_K = Axis("k", "k", "linear")
_PANELS = (
    Axis("rmse", "held-out RMSE", "linear"),
    Axis("crps", "held-out CRPS", "linear"),
    Axis("divergence", "KL divergence, nats"),
    Axis("seconds", "seconds, without compilation"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    """Each split has one default fit, so that the methods differ only in their neighbours.

    Attributes:
        file: A table in the data folder, with the columns `coords` and `value`.
        kernel: "module:function", where the function takes nothing and returns a kernel.
        seeds: Each gives a split, which holds out the share `held_out` of the sites.
        shared: The shared points of "select shared".
    """

    grid = ("methods", "ks", "seeds")

    file: str
    coords: tuple[str, ...]
    value: str
    kernel: str = "jaxchol:Matern"
    methods: tuple[Method, ...] = ("k-NN", "select")
    ks: tuple[Count, ...] = (5, 10, 20)
    seeds: tuple[Natural, ...] = (0, 1, 2)
    held_out: Fraction = 0.2
    shared: Count = 128

    def cases(self) -> Iterator[Case]:
        names = [name.strip().lower() for name in (*self.coords, self.value)]
        table, build = read_csv(self.data / self.file, names).to_numpy(), named_object(self.kernel)
        if not callable(build) or not isinstance(kernel := build(), jc.Kernel):
            raise Stop(f"kernel is {self.kernel!r}, but must be a function that gives a kernel.")
        x, y = table[:, :-1], table[:, -1]
        sites = np.unique(x, axis=0, return_inverse=True)[1].ravel()

        @functools.lru_cache(1)
        def fitted(seed: int) -> tuple[jc.Model, np.ndarray]:
            shares = np.random.default_rng([self.seed, seed]).permutation(sites.max() + 1)
            is_held = shares[sites] < self.held_out * len(shares)
            return jc.fit(kernel, x[~is_held], y[~is_held], progress=False), is_held

        def measure(seed: int, method: Method, k: int) -> Row:
            model, is_held = fitted(seed)
            return self._measure(model, x[is_held], y[is_held], method, k)

        for seed, method, k in itertools.product(self.seeds, self.methods, self.ks):
            key = {"method": method, "k": k, "seed": seed}
            yield Case(key, functools.partial(measure, seed, method, k))

    def _measure(
        self, model: jc.Model, targets: np.ndarray, truth: np.ndarray, method: Method, k: int
    ) -> Row:
        kernel, x, y, noise = model.kernel, model.x, model.y - model.mean, model.noise
        options: Row = {"shared": self.shared} if method == "select shared" else {}
        options |= {"candidates": k} if method == "k-NN" else {}
        pattern = timed(lambda: jc.select_pattern(kernel, x, k, noise, **options))
        value = timed(lambda: jc.log_likelihood(kernel, x, y, pattern.value, noise))
        prediction = timed(lambda: jc.predict(kernel, x, y, targets, k, noise, **options))
        return {
            **jc.scores(prediction.value, truth - model.mean, noise)._asdict(),
            "divergence": jc.divergence(kernel, x, pattern.value, noise),
            "log_likelihood": value.value,
            **time_columns({"pattern": pattern, "likelihood": value, "prediction": prediction}),
        }

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        """Lines join the means over the seeds, and bands span their least and greatest."""
        figure, axes = panels(len(_PANELS))
        for panel, axis in zip(axes, _PANELS, strict=True):
            spread = table.groupby(["method", "k"])[axis.column].agg(["mean", "min", "max"])
            spread = spread.reset_index().assign(status="ok")
            lines(panel, spread.rename(columns={"mean": axis.column}), _K, axis)
            for line, (_, rows) in zip(panel.get_lines(), spread.groupby("method"), strict=True):
                style: Row = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
                panel.fill_between(rows["k"], rows["min"], rows["max"], **style)
        return {"compare": annotated(figure, table)}
