"""A stationary kernel against one that changes with place, on held-out blocks of Jason-3 winds."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Natural, Positive, Row, Stop
from experiments._running.results import numbers_in
from experiments._tools.data import read_rdata
from experiments._tools.plots import Axis, chart
from experiments._tools.timing import timed_once

Form = Literal["stationary", "nonstationary"]

_FILE, _COLUMNS = "jason3.RData", ["lon", "lat", "time", "windspeed"]
_BANDS = np.array([-45, -25, 0, 25, 45])  # of latitude: the edges between them


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    """Each split holds out a fifth of the squares of `block` degrees, at all times."""

    grid = ("models", "splits")

    models: tuple[Form, ...]
    splits: tuple[Natural, ...]
    block: Positive
    stride: Count = 1

    def cases(self) -> Iterator[Case]:
        table = read_rdata(self.data / _FILE, "jason3")[:: self.stride]
        if missing := [name for name in _COLUMNS if name not in table]:
            raise Stop(f"{self.data / _FILE} lacks the columns {', '.join(missing)}.")
        x, y = table[_COLUMNS[:3]].to_numpy(float), table[_COLUMNS[3]].to_numpy(float)
        blocks = np.unique(x[:, :2] // self.block, axis=0, return_inverse=True)[1].ravel()
        folds = np.random.default_rng(self.seed).permutation(blocks.max() + 1)[blocks] % 5
        for split, form in itertools.product(self.splits, self.models):
            measure = functools.partial(_measure, form, x, y, folds == split % 5)
            yield Case({"model": form, "split": split}, measure)

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        rows = table[table["status"] == "ok"]
        bands = rows.assign(covered=rows["by_latitude"].map(numbers_in)).explode("covered")
        bands["band"] = bands.groupby("case").cumcount()
        means = bands.groupby(["model", "band"])["covered"].mean().reset_index()
        axes = Axis("band", "band, south to north", "linear"), Axis("covered", "coverage", "linear")
        return {"changing": chart(means.assign(status="ok", case=""), [axes], "model")}


def _measure(form: Form, x: np.ndarray, y: np.ndarray, is_held: np.ndarray) -> Row:
    kernel: jc.Kernel = jc.SpaceTime(jc.Sphere(jc.Matern(0.5)))
    kernel = jc.Nonstationary(kernel) if form == "nonstationary" else kernel
    fit = timed_once(lambda: jc.fit(kernel, x[~is_held], y[~is_held], progress=False))
    model, truth = fit.value, y[is_held]
    response = model.predict_response(x[is_held])
    (low, high), bands = response.interval(), np.digitize(x[is_held, 1], _BANDS)
    covered = np.bincount(bands, (low < truth) & (truth < high), len(_BANDS) + 1)
    return jc.scores(response, truth)._asdict() | {
        "log_score": model.scores(response, truth)["log_score"],
        "by_latitude": covered / np.maximum(np.bincount(bands, minlength=len(covered)), 1),
        "aic": model.aic,
        "fit_seconds": fit.seconds + fit.compile_seconds,
    }
