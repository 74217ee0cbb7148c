"""Fill the clouds in the satellite temperatures of Heaton et al. (2019)."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Natural, Row, Stop
from experiments._tools.data import read_rdata
from experiments._tools.plots import panels
from experiments._tools.timing import timed_once

Form = Literal[
    "exponential",
    "anisotropic, free nu",
    "two anisotropic scales",
    "three anisotropic scales",
    "two scales, one nonstationary",
]

_FILE = "AllSatelliteTemps.RData"
_COLUMNS = ["Lon", "Lat", "MaskTemp", "TrueTemp"]
_MIRRORS = (0,), (1,), (0, 1)  # the axes along which the clouds are flipped
_STEPS = 6  # of refinement in validation, which leave about a hundredth of a standard deviation
_VALIDATED = 3  # one hidden pixel in this many: its neighbours would say much the same


class Pixels(NamedTuple):
    x: np.ndarray  # (N, 2): longitude and latitude, taken as planar
    y: np.ndarray  # (N,): degrees Celsius


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("models",)

    models: tuple[Form, ...]
    k: Natural = 0  # 0 leaves the choice to the library
    k_predict: Natural = 0
    stride: Count = 1

    def cases(self) -> Iterator[Case]:
        table = read_rdata(self.data / _FILE, "all.sat.temps")
        if missing := [name for name in _COLUMNS if name not in table]:
            raise Stop(f"{self.data / _FILE} lacks the columns {', '.join(missing)}.")
        images = _images(table)[:: self.stride, :: self.stride]
        x, given, true = images[..., :2], images[..., 2], images[..., 3]
        cloudy = np.isnan(given)
        tested = cloudy & ~np.isnan(true)
        training, test = Pixels(x[~cloudy], given[~cloudy]), Pixels(x[tested], true[tested])
        folds = [np.flip(cloudy, axes)[~cloudy] for axes in _MIRRORS]
        for form in self.models:
            measure = functools.partial(self._measure, form, training, folds, test)
            yield Case({"model": form}, measure)

    def _measure(self, form: Form, training: Pixels, folds: list[np.ndarray], test: Pixels) -> Row:
        (x, y), k = training, self.k or None
        fit = timed_once(lambda: jc.fit(_kernel(form), x, y, k, covariates=x, progress=False))
        model = fit.value
        prediction = timed_once(lambda: model.predict(test.x, test.x, k=self.k_predict or None))
        fit_seconds, predict_seconds = (t.seconds + t.compile_seconds for t in (fit, prediction))
        return jc.scores(prediction.value, test.y, noise=model.noise)._asdict() | {
            "seconds": fit_seconds + predict_seconds,
            "fit_seconds": fit_seconds,
            "compile_seconds": fit.compile_seconds + prediction.compile_seconds,
            "validation_rmse": self._validation_rmse(model, folds),
            "k": model.k,
            "shared": model.shared,
            "divergence": model.divergence,
            "prediction_error": np.nan_to_num(model.prediction_error, nan=-1),
            "log_likelihood": model.log_likelihood,
            "aic": model.aic,
            "noise": model.noise,
            "kernel": " ".join(str(model.kernel).split()),
            "notes": " ".join(model.notes),
        }

    def _validation_rmse(self, model: jc.Model, folds: list[np.ndarray]) -> float:
        """At training pixels under mirror images of the clouds, predicted from the others."""
        x, errors = model.x, []
        field = model.y - model.mean - x @ model.coefficients
        options: Row = {"noise": model.noise, "shared": model.shared, "refine": _STEPS}
        options |= {"k": self.k_predict} if self.k_predict else {}
        for hidden in folds:
            rows = np.flatnonzero(hidden)[::_VALIDATED]
            data = model.kernel, x[~hidden], field[~hidden], x[rows]
            prediction = jc.predict(*data, **options)
            errors.append(np.asarray(prediction.mean) - field[rows])
        return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))

    def finish(self, table: pd.DataFrame) -> pd.DataFrame:
        best = table.loc[table["status"] == "ok", "validation_rmse"].idxmin()
        return table.assign(chosen=np.where(table.index == best, "true", "false"))

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        rows = table[table["status"] == "ok"]
        columns = {"validation_rmse": "validation RMSE", "rmse": "test RMSE", "crps": "test CRPS"}
        colours = np.where(rows["chosen"] == "true", "#d55e00", "#777777")
        figure, axes = panels(len(columns))
        for panel, (column, label) in zip(axes, columns.items(), strict=True):
            panel.scatter(rows[column], rows["model"], c=colours, zorder=2)
            panel.set(xlabel=f"{label}, °C")
            panel.tick_params(labelleft=panel is axes[0])
            panel.margins(0.15)
            panel.grid(color="0.92")
        figure.suptitle("The row in orange was chosen on the training data", fontsize=10)
        return {"heaton": figure}


def _images(table: pd.DataFrame) -> np.ndarray:
    """The four columns on their grid, shape (latitudes, longitudes, 4)."""
    values = table[_COLUMNS].to_numpy(float, na_value=np.nan)
    (lons, column), (lats, row) = (np.unique(c, return_inverse=True) for c in values[:, :2].T)
    if len(lons) * len(lats) != len(values):
        raise Stop(f"{_FILE} must have one row for each pixel of a grid of Lon and Lat.")
    return values[np.lexsort((column, row))].reshape(len(lats), len(lons), -1)


def _kernel(form: Form) -> jc.Kernel:
    smooth, rough = (jc.Anisotropic(jc.Matern(nu)) for nu in (1.5, 0.5))
    return {
        "exponential": jc.Matern(nu=0.5),
        "anisotropic, free nu": jc.Anisotropic(jc.Matern(nu=1.0, free_nu=True)),
        "two anisotropic scales": smooth + rough,
        "three anisotropic scales": smooth + rough + smooth,
        "two scales, one nonstationary": jc.Nonstationary(smooth) + rough,
    }[form]
