"""Fill the clouds in the satellite temperatures of Heaton et al. (2019)."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Natural, Row, Stop
from experiments._tools.data import read_rdata
from experiments._tools.plots import panels
from experiments._tools.timing import Timed, timed_once

Form = Literal["exponential", "anisotropic, free nu", "two anisotropic scales"]
Way = Literal["one by one", "jointly"]

_FILE = "AllSatelliteTemps.RData"
_COLUMNS = ["Lon", "Lat", "MaskTemp", "TrueTemp"]
_MIRRORS = (0,), (1,), (0, 1)  # the axes along which the clouds are flipped
_VALIDATED = 3  # one hidden pixel in this many: its neighbours would say much the same


class Pixels(NamedTuple):
    x: np.ndarray  # (N, 2): longitude and latitude, taken as planar
    y: np.ndarray  # (N,): degrees Celsius


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    models: tuple[Form, ...]
    k: Natural = 0  # 0 leaves the choice to the library
    k_predict: Natural = 0
    draws: Count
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
        fit = functools.cache(functools.partial(self._fit, training))
        for form, way in itertools.product(self.models, get_args(Way)):
            key = {"model": form, "prediction": way}
            yield Case(key, functools.partial(self._measure, fit, form, way, folds, test))

    def _fit(self, training: Pixels, form: Form) -> Timed[jc.Model]:
        (x, y), k = training, self.k or None
        return timed_once(lambda: jc.fit(_kernel(form), x, y, k, covariates=x, progress=False))

    def _measure(
        self, fitted: Callable, form: Form, way: Way, folds: list[np.ndarray], test: Pixels
    ) -> Row:
        fit = fitted(form)
        model = fit.value
        prediction = timed_once(lambda: self._predict(model, way, test.x))
        fit_seconds, predict_seconds = (t.seconds + t.compile_seconds for t in (fit, prediction))
        return jc.scores(prediction.value, test.y, noise=model.noise)._asdict() | {
            "seconds": fit_seconds + predict_seconds,
            "fit_seconds": fit_seconds,
            "compile_seconds": fit.compile_seconds + prediction.compile_seconds,
            "validation_rmse": self._validation_rmse(model, way, folds),
            "k": model.k,
            "shared": model.shared,
            "divergence": model.divergence,
            "log_likelihood": model.log_likelihood,
            "aic": model.aic,
            "noise": model.noise,
            "kernel": " ".join(str(model.kernel).split()),
            "notes": " ".join(model.notes),
        }

    def _predict(self, model: jc.Model, way: Way, targets: np.ndarray) -> jc.Prediction:
        if way == "one by one":
            return model.predict(targets, covariates=targets, k=self.k_predict or None)
        joint = model.posterior(targets, covariates=targets, k=self.k_predict or None)
        draws = joint.sample(jax.random.key(self.seed), self.draws)
        return jc.Prediction(joint.mean, np.mean((draws - joint.mean[:, None]) ** 2, axis=1))

    def _validation_rmse(self, model: jc.Model, way: Way, folds: list[np.ndarray]) -> float:
        """At training pixels under mirror images of the clouds, predicted from the others."""
        x, errors = model.x, []
        field = model.y - model.mean - x @ model.coefficients
        predict: Callable = jc.predict if way == "one by one" else jc.posterior
        options = {"k": self.k_predict} if self.k_predict else {}
        for hidden in folds:
            rows = np.flatnonzero(hidden)[::_VALIDATED]
            data = model.kernel, x[~hidden], field[~hidden], x[rows]
            prediction = predict(*data, noise=model.noise, shared=model.shared, **options)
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
            panel.scatter(
                rows[column], rows["model"] + ", " + rows["prediction"], c=colours, zorder=2
            )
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
    }[form]
