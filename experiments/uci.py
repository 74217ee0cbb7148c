"""The default fit with a length for each input, on regression sets of the UCI repository."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Natural, Row, Stop
from experiments._tools.data import read_numbers
from experiments._tools.plots import panels
from experiments._tools.timing import timed_once


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("sets", "splits")

    sets: tuple[str, ...]
    splits: tuple[Natural, ...]
    stride: Count = 1

    def cases(self) -> Iterator[Case]:
        for name in self.sets:
            folder = self.data / "uci" / name
            table, masks = (read_numbers(folder / f"{f}.csv.gz") for f in ("data", "test_mask"))
            if len(masks) != len(table) or max(self.splits) >= masks.shape[1]:
                raise Stop(
                    f"{folder} needs a mask for each split, with a row for each of the data."
                )
            for split in self.splits:
                rows = table[:: self.stride], masks[:: self.stride, split] > 0
                yield Case({"set": name, "split": split}, functools.partial(_measure, *rows))

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        rows, (figure, axes) = table[table["status"] == "ok"], panels(2)
        for panel, column in zip(axes, ("rmse", "nll"), strict=True):
            panel.scatter(rows[column], rows["set"])
            panel.set(xlabel=f"test {column.upper()}")
        return {"uci": figure}


def _measure(table: np.ndarray, is_test: np.ndarray) -> Row:
    """The response is the last column. All are standardised on the training rows."""
    table = table[:, np.ptp(table[~is_test], axis=0) > 0]
    table = (table - table[~is_test].mean(axis=0)) / table[~is_test].std(axis=0)
    x, y, kernel = table[:, :-1], table[:, -1], jc.Matern(1.5, np.ones(table.shape[1] - 1))
    fit = timed_once(lambda: jc.fit(kernel, x[~is_test], y[~is_test], progress=False))
    model = fit.value
    prediction = timed_once(lambda: model.predict_response(x[is_test]))
    scores, (mean, variance) = jc.scores(prediction.value, y[is_test]), prediction.value
    return {
        "rows": len(model.x),
        "inputs": x.shape[1],
        "rmse": scores.rmse,
        "nll": -norm.logpdf(y[is_test], mean, variance**0.5).mean(),
        "coverage": scores.coverage,
        "k": model.k,
        "shared": model.shared,
        "divergence": model.divergence,
        "converged": model.converged,
        "seconds": sum(t.seconds + t.compile_seconds for t in (fit, prediction)),
    }
